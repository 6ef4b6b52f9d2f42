// Draws a waiver's circles. The text field holds them, so the form also works without the map.

import { grounded, map } from "./map.js";

const form = document.getElementById("draft");
const [field, radius] = ["areas", "radius"].map((id) => document.getElementById(id));
const circles = L.featureGroup();
const rows = () => field.value.split("\n").filter((row) => row.trim());

function write(lines) {
  field.value = lines.join("\n");
  field.dispatchEvent(new Event("input", { bubbles: true }));
}

function draw() {
  circles.clearLayers();
  rows().forEach((row, at) => {
    const [lat, lon, metres] = row.split(",").map(Number);
    if (![lat, lon, metres].every(Number.isFinite)) return;
    const circle = L.circle([lat, lon], { radius: metres, className: "drawn waived", bubblingMouseEvents: false });
    circle.on("click", () => write(rows().filter((_, other) => other !== at))).addTo(circles);
  });
}

function add(place) {
  const { lat, lng } = place.wrap();
  if (radius.reportValidity() && radius.value && rows().length < Number(form.dataset.most)) {
    write([...rows(), `${lat.toFixed(5)}, ${lng.toFixed(5)}, ${radius.value}`]);
  }
}

// What was weighed is no longer what the form says, so it must not be signed.
form.addEventListener("input", ({ target }) => {
  const [stale, list] = [document.getElementById("stale"), target.closest("details")];
  if (stale && target !== radius) [stale.hidden, document.getElementById("weighed").hidden] = [false, true];
  list?.querySelector("[data-unless-ticked]")?.toggleAttribute("hidden", Boolean(list.querySelector(":checked")));
});

if (!(await grounded)) map.fitWorld({ animate: false });
circles.addTo(map);
draw();
if (circles.getLayers().length) map.fitBounds(circles.getBounds().pad(0.3), { maxZoom: 15, animate: false });
field.addEventListener("input", draw);
map.on("click", ({ latlng }) => add(latlng));
document.getElementById("add-circle").addEventListener("click", () => add(map.getCenter()));
document.querySelector("[data-drawing]").hidden = false;
