// Draws the scene that scenes.py put in the page. Names go in as text, never as HTML.

import { groundFrom } from "./ground.js";

const SVG = "http://www.w3.org/2000/svg";
const LINES = ["route", "sketch", "network", "stretch", "track", "breach", "leap", "sight"];
const DOT_RADII = { stop: 4.5, fix: 3, visit: 7 };
const CIRCLES = ["range", "waived"];
const ZOOM_MAX = 19;
const ZOOM_NEAR = 13;
const STOPS_FEW = 40;
const STREETS_CHOSEN = "streets";

export function element(tag, text) {
  return Object.assign(document.createElement(tag), { textContent: text });
}

function svg(tag, attributes, ...children) {
  const made = document.createElementNS(SVG, tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children);
  return made;
}

export function pin(role) {
  const made = Object.assign(document.createElement("span"), { className: `pin ${role}` });
  made.append(svg("svg", { class: "icon", "aria-hidden": true }, svg("use", { href: `#i-${role}` })));
  return made;
}

// A role may be followed by the class of a tone.
const shapeOf = (role) => role.split(" ")[0];

function legendKey(role) {
  const drawn = (tag, attributes) =>
    svg("svg", { "aria-hidden": true }, svg(tag, { class: `drawn ${role}`, ...attributes }));
  if (LINES.includes(shapeOf(role))) return drawn("path", { d: "M3 11h20" });
  if (role === "region") return drawn("path", { d: "M4 17 8 4l14 3-2 11z" });
  const radius = CIRCLES.includes(role) ? 9 : DOT_RADII[shapeOf(role)];
  return radius ? drawn("circle", { cx: 13, cy: 11, r: radius }) : pin(role);
}

function layerOf({ role, points, radius, text }) {
  const style = { className: `drawn ${role}`, interactive: text.length > 0 };
  if (LINES.includes(shapeOf(role))) return L.polyline(points, style);
  if (role === "region") return L.polygon(points, style);
  if (CIRCLES.includes(role)) return L.circle(points[0], { ...style, radius });
  if (shapeOf(role) in DOT_RADII) return L.circleMarker(points[0], { ...style, radius: DOT_RADII[shapeOf(role)] });
  const icon = L.divIcon({ html: pin(role), className: "", iconSize: [24, 24] });
  const zIndexOffset = role === "claim" ? 1000 : 0;
  return L.marker(points[0], { icon, title: text.join(", "), zIndexOffset });
}

function boundsOf(items) {
  const bounds = L.latLngBounds([]);
  for (const { points, radius } of items) {
    bounds.extend(radius ? L.latLng(points[0]).toBounds(2 * radius) : L.latLngBounds(points));
  }
  return bounds;
}

function draw(map, item, centre) {
  const layer = layerOf(item).addTo(map);
  const lines = item.text.filter(Boolean).map((line) => element("p", line));
  if (lines.length) {
    const popup = document.createElement("div");
    popup.append(...lines);
    layer.bindPopup(popup);
  }
  if (item.label) {
    // Outwards, where it covers the least.
    const above = item.points[0][0] >= centre.lat;
    const place = { direction: above ? "top" : "bottom", offset: [0, above ? -12 : 12] };
    layer.bindTooltip(element("span", item.label), { permanent: true, ...place });
  }
}

function tileLayer({ url, attribution, link }) {
  const credit = element(link ? "a" : "span", attribution);
  if (link) credit.href = link;
  return L.tileLayer(url, { maxZoom: ZOOM_MAX, zIndex: 1, attribution: credit.outerHTML });
}

// Nothing is asked of another site before this click. The choice lasts as long as the tab.
function offerStreets(layer) {
  const button = container.parentElement.querySelector(".streets");
  const show = (shown) => {
    map[shown ? "addLayer" : "removeLayer"](layer);
    container.classList.toggle("tiled", shown);
    button.ariaPressed = shown;
    sessionStorage.setItem(STREETS_CHOSEN, shown);
  };
  button.hidden = false;
  button.addEventListener("click", () => show(!map.hasLayer(layer)));
  show(sessionStorage.getItem(STREETS_CHOSEN) === "true");
}

const { items, groundUrl, tiles, streets, words } = JSON.parse(document.getElementById("scene").textContent);
const container = document.querySelector(".map");
for (const key of document.querySelectorAll(".key")) key.append(legendKey(key.dataset.role));

export const map = L.map(container, {
  maxZoom: ZOOM_MAX,
  scrollWheelZoom: false,
  zoomControl: false,
  zoomSnap: 0.25,
});
map.attributionControl.setPrefix(false);
// Until the map is chosen, the wheel scrolls the page.
map.on("focus", () => map.scrollWheelZoom.enable()).on("blur", () => map.scrollWheelZoom.disable());
map.on("popupopen", ({ popup }) => {
  popup.getElement().querySelector(".leaflet-popup-close-button").ariaLabel = words.close;
});
L.control.zoom({ zoomInTitle: words.zoomIn, zoomOutTitle: words.zoomOut }).addTo(map);
L.control.scale({ imperial: false }).addTo(map);
const focus = items.filter((item) => item.focus);
const stops = items.filter((item) => item.role === "stop");
// From far out, many stops would hide the route.
map.on("zoomend", () => {
  container.classList.toggle("far", stops.length > STOPS_FEW && map.getZoom() < ZOOM_NEAR);
});
if (items.length) {
  map.fitBounds(boundsOf(focus.length ? focus : items), { padding: [52, 64], maxZoom: 17.5 });
  const salient = items.filter((item) => item.label || item.role === "claim");
  const centre = salient.length > 1 ? boundsOf(salient).getCenter() : map.getCenter();
  for (const item of items) draw(map, item, centre);
}
if (tiles) {
  tileLayer(tiles).addTo(map);
  container.classList.add("tiled");
} else if (streets) {
  offerStreets(tileLayer(streets));
}

// Whether the city has a network to show. A map with no items of its own opens on that.
export const grounded = groundFrom(groundUrl).then(
  ({ layer, bounds }) => {
    if (!items.length && bounds.isValid()) map.fitBounds(bounds, { padding: [24, 24], animate: false });
    layer.addTo(map);
    return bounds.isValid();
  },
  () => false,
);
