// The fleet on the map. The buses share one canvas, so that thousands stay smooth.

import { element, grounded, map, pin } from "./map.js";

const REFRESH_MS = 10_000;
const REWORD_MS = 60_000;
const ZOOM_CLOSE = 16;
const WITNESSES_FEW = 60; // Of more, only the ailing ones show from afar.

const { url, only, vehicleUrl, lines, words } = JSON.parse(document.getElementById("fleet").textContent);
const renderer = L.canvas({ padding: 0.3, tolerance: 6 });
const markers = new Map();
const witnesses = L.layerGroup().addTo(map);
const choices = document.querySelectorAll("[data-colour]");
const tones = new Map();
let colouring = "lateness";
let drawn = null;

function toneOf(name) {
  if (!tones.has(name)) {
    tones.set(name, getComputedStyle(document.querySelector(`.swatch.${name}`)).getPropertyValue("--tone"));
  }
  return tones.get(name);
}

// What needs attention is also larger, and lies on top.
const standsOut = (bus) => ["late", "very_late", "early", "rejected"].includes(bus[colouring]);

function restyle() {
  const isCrowded = witnesses.getLayers().length > WITNESSES_FEW && map.getZoom() < ZOOM_CLOSE - 2;
  map.getContainer().classList.toggle("crowded", isCrowded);
  const radius = Math.min(Math.max(map.getZoom() - (markers.size > 500 ? 9 : 7), 2.5), 6.5);
  for (const marker of markers.values()) {
    const [tone, salient, silent] = [toneOf(marker.bus[colouring]), standsOut(marker.bus), marker.bus.verdict === "silent"];
    marker.setStyle({
      radius: radius * (salient ? 1.35 : 1),
      color: silent ? tone : salient ? "#17212e" : "#fff",
      fillColor: silent ? "#fff" : tone,
      fillOpacity: 1,
      weight: radius < 4 ? 0.5 : 1.25,
    });
    if (salient) marker.bringToFront();
  }
}

function popupOf({ bus }) {
  const link = Object.assign(element("a", bus.id), { href: `${vehicleUrl}?${new URLSearchParams({ id: bus.id })}` });
  const minutes = Math.round(Math.abs(bus.delay) / 60);
  const offset = bus.delay === null || !minutes ? "" : ` (${bus.delay > 0 ? "+" : "−"}${minutes} min)`;
  const facts = [
    bus.line && words.line.replace("{line}", () => lines[bus.line] ?? bus.line),
    words[bus.lateness] + offset,
    bus.verdict !== "silent" && words.position.replace("{verdict}", words[bus.verdict]),
  ];
  const popup = document.createElement("div");
  popup.append(link, ...facts.filter(Boolean).map((fact) => element("p", fact)));
  return popup;
}

function drawBuses(rows) {
  const gone = new Set(markers.keys());
  for (const [id, operator, line, , lat, lon, , delay, lateness, verdict] of rows) {
    if ((only.line && line !== only.line) || (only.operator && operator !== only.operator)) continue;
    const place = [lat / 1e5, lon / 1e5];
    if (!gone.delete(id)) markers.set(id, L.circleMarker(place, { renderer }).bindPopup(popupOf).addTo(map));
    markers.get(id).setLatLng(place).bus = { id, line, delay, lateness, verdict };
  }
  for (const id of gone) {
    markers.get(id).remove();
    markers.delete(id);
  }
  restyle();
}

function drawWitnesses(rows) {
  witnesses.clearLayers();
  for (const [id, lat, lon, , , health] of rows) {
    // It stands beside its place, where it hides no bus.
    const icon = L.divIcon({ html: pin(health), className: "mast", iconSize: [16, 16], iconAnchor: [-3, 19] });
    const popup = document.createElement("div");
    popup.append(element("p", id), element("p", words[`witness_${health}`]));
    // The table beside the map is their way in by keyboard.
    L.marker([lat / 1e5, lon / 1e5], { icon, keyboard: false }).bindPopup(popup).addTo(witnesses);
  }
}

async function drawFleet() {
  const reply = await fetch(url);
  const edition = reply.headers.get("ETag");
  if (!reply.ok || edition === drawn) return false;
  const fleet = await reply.json();
  if (drawn === null && (only.line || only.operator || !(await grounded))) {
    const shown = fleet.buses.filter(([, operator, line]) => line === (only.line || line) && operator === (only.operator || operator));
    const places = shown.map((row) => [row[4] / 1e5, row[5] / 1e5]);
    if (places.length) map.fitBounds(places, { padding: [40, 40], maxZoom: ZOOM_CLOSE - 1, animate: false });
    else if (!(await grounded)) map.fitWorld();
  }
  drawWitnesses(fleet.witnesses);
  drawBuses(fleet.buses);
  drawn = edition;
  map.getContainer().dataset.buses = markers.size;
  return true;
}

// The server words the figures and tables. One that holds the focus waits for the next minute.
async function refreshText() {
  const text = await fetch(location.href).then((reply) => reply.text());
  const fresh = new DOMParser().parseFromString(text, "text/html");
  for (const part of document.querySelectorAll("[data-fresh]")) {
    const next = fresh.querySelector(`[data-fresh="${part.dataset.fresh}"]`);
    if (next && !part.contains(document.activeElement)) part.replaceChildren(...next.childNodes);
  }
}

for (const choice of choices) {
  choice.addEventListener("click", () => {
    colouring = choice.dataset.colour;
    for (const other of choices) other.ariaPressed = other === choice;
    for (const key of document.querySelectorAll("[data-colouring]")) key.hidden = key.dataset.colouring !== colouring;
    restyle();
  });
}
document.addEventListener("click", ({ target }) => {
  const marker = markers.get(target.closest("[data-bus]")?.dataset.bus);
  if (!marker) return;
  map.setView(marker.getLatLng(), ZOOM_CLOSE, { animate: false });
  map.getContainer().scrollIntoView({ block: "nearest" });
  marker.openPopup();
});

await grounded;
await drawFleet().catch(() => false);
map.on("zoomend", restyle);
let wordedAt = Date.now();
setInterval(async () => {
  if (document.hidden) return;
  const changed = await drawFleet().catch(() => false);
  // A fleet that stands still must show its age.
  if (!changed && Date.now() - wordedAt < REWORD_MS) return;
  wordedAt = Date.now();
  await refreshText().catch(() => null);
}, REFRESH_MS);
