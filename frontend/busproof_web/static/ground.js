// The ground of every map: the city's own routes and stops, painted on tiles in the browser.

const TILE_PX = 256;
const PIECE_POINTS = 64;
const TOLERANCE_PX = 0.8;
const STROKE_PX_MAX = 10;
const STOPS_FROM_ZOOM = 14;
const NAMES_FROM_ZOOM = 15;
const NAME_CELL_PX = [190, 44]; // At most one name in each cell of this grid.
const NAME_PX_MAX = 150;
const INK = { farStreet: "#bcc6d3", street: "#d2d9e2", stop: "#93a0b1", name: "#556273", paper: "#f1f4f7" };

function projected(latE5, lonE5) {
  return L.CRS.EPSG3857.latLngToPoint(L.latLng(latE5 / 1e5, lonE5 / 1e5), 0);
}

// In short pieces, so that a tile paints only those that touch it.
function piecesOf(steps) {
  const points = [];
  for (let at = 0, lat = 0, lon = 0; at < steps.length; at += 2) {
    points.push(projected((lat += steps[at]), (lon += steps[at + 1])));
  }
  const pieces = [];
  for (let first = 0; first < points.length - 1; first += PIECE_POINTS) {
    const part = points.slice(first, first + PIECE_POINTS + 1);
    pieces.push({ points: part, box: L.bounds(part), plain: [] });
  }
  return pieces;
}

// The same stops must be named on every tile, or a name would be cut at a tile's edge.
function namedAt(stops, scale) {
  const [width, height] = NAME_CELL_PX;
  const cells = new Map();
  for (const stop of stops) {
    const [column, row] = [Math.floor((stop.x * scale) / width), Math.floor((stop.y * scale) / height)];
    const near = [-1, 0, 1].flatMap((across) => [-1, 0, 1].map((down) => cells.get(`${column + across} ${row + down}`)));
    const clashes = (other) =>
      other && Math.abs(other.x - stop.x) * scale < width && Math.abs(other.y - stop.y) * scale < height;
    if (!near.some(clashes)) cells.set(`${column} ${row}`, stop);
  }
  return [...cells.values()];
}

function paintPaths(pen, paths, { zoom, touching, x, y }) {
  pen.beginPath();
  for (const { points, box, plain } of paths) {
    if (!touching.intersects(box)) continue;
    plain[zoom] ??= L.LineUtil.simplify(points, TOLERANCE_PX / 2 ** zoom);
    plain[zoom].forEach((point, at) => pen[at ? "lineTo" : "moveTo"](x(point), y(point)));
  }
  Object.assign(pen, { strokeStyle: zoom < STOPS_FROM_ZOOM ? INK.farStreet : INK.street, lineWidth: Math.max(1.75, (zoom - 10.5) * 1.1), lineCap: "round", lineJoin: "round" });
  pen.stroke();
}

function paintStops(pen, stops, { zoom, touching, x, y }) {
  Object.assign(pen, { fillStyle: "#fff", strokeStyle: INK.stop, lineWidth: 1.25 });
  for (const stop of stops.filter((each) => touching.contains(each))) {
    pen.beginPath();
    pen.arc(x(stop), y(stop), zoom < NAMES_FROM_ZOOM ? 2 : 3, 0, 2 * Math.PI);
    pen.fill();
    pen.stroke();
  }
}

function paintNames(pen, stops, { near, x, y }) {
  const font = `500 11px ${getComputedStyle(document.body).fontFamily}`;
  Object.assign(pen, { font, fillStyle: INK.name, strokeStyle: INK.paper, lineWidth: 3 });
  for (const stop of stops.filter((each) => near.contains(each))) {
    let name = stop.name;
    while (pen.measureText(name).width > NAME_PX_MAX) name = `${name.slice(0, -2)}…`;
    pen.strokeText(name, x(stop) + 8, y(stop) - 7);
    pen.fillText(name, x(stop) + 8, y(stop) - 7);
  }
}

// Resolves to the layer, and to the network's bounds, which are not valid if it is empty.
export async function groundFrom(url) {
  const [network] = await Promise.all([fetch(url).then((reply) => reply.json()), document.fonts.ready]);
  const paths = network.paths.flatMap(piecesOf);
  const stops = network.stops.map(([lat, lon, name]) => Object.assign(projected(lat, lon), { name }));
  const named = new Map();
  const layer = L.gridLayer({ className: "ground", zIndex: 2, updateWhenZooming: false });
  layer.createTile = ({ x: column, y: row, z: zoom }) => {
    const [scale, density] = [2 ** zoom, Math.ceil(devicePixelRatio)];
    const corner = L.point(column, row).multiplyBy(TILE_PX);
    const around = (px) =>
      L.bounds([corner.subtract([px, px]), corner.add([TILE_PX + px, TILE_PX + px])].map((end) => end.divideBy(scale)));
    const view = {
      zoom,
      touching: around(STROKE_PX_MAX),
      near: around(NAME_CELL_PX[0]),
      x: (point) => point.x * scale - corner.x,
      y: (point) => point.y * scale - corner.y,
    };
    const tile = Object.assign(document.createElement("canvas"), { width: TILE_PX * density, height: TILE_PX * density });
    const pen = tile.getContext("2d");
    pen.scale(density, density);
    paintPaths(pen, paths, view);
    if (zoom >= STOPS_FROM_ZOOM) paintStops(pen, stops, view);
    if (zoom >= NAMES_FROM_ZOOM) {
      if (!named.has(zoom)) named.set(zoom, namedAt(stops, scale));
      paintNames(pen, named.get(zoom), view);
    }
    return tile;
  };
  const corners = paths.flatMap(({ box }) => [box.min, box.max]);
  return { layer, bounds: L.latLngBounds(corners.map((point) => L.CRS.EPSG3857.pointToLatLng(point, 0))) };
}
