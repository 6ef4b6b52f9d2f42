// node libcmt.cjs PACKAGE COUNT: each input gives a notice for each part of it between commas.
const { Rollup } = require(process.argv[2]);

const rollup = new Rollup();
for (let left = Number(process.argv[3]); left > 0; left--) {
  const { payload, msgSender, index, blockNumber, blockTimestamp } = rollup.finish({ accept: true });
  console.log([index, msgSender, blockNumber, blockTimestamp].join(" "));
  for (const part of payload.toString("latin1").split(",")) {
    rollup.emitNotice(Buffer.from(part, "latin1"));
  }
}
try {
  rollup.finish({ accept: true });
} catch {
  // No input is left, but the last one's root has been written.
}
