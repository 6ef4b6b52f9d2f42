// Sends a previewed timetable through the browser's wallet (EIP-1193), one input at a time.

const POLL_MS = 1000;
const POLLS_MAX = 900;
// The hash of InputAdded(address,uint256,address,bytes).
const INPUT_ADDED = "0x6aaa400068bf4ca337265e2a1e1e841f66b8597fd5b452fdc52a44bed28a0784";

const order = JSON.parse(document.getElementById("order").textContent);
const button = document.getElementById("publish");
const progress = document.getElementById("progress");
const chainId = `0x${order.chainId.toString(16)}`;

// What is done survives an interruption, so that no transaction is paid for twice.
let inputs = [];
let pending = null;

class Setback extends Error {}

const worded = (key, values = {}) => order.words[key].replace(/\{(\w+)\}/g, (_, name) => values[name]);
const same = (a, b) => a?.toLowerCase() === b.toLowerCase();
const ask = (method, ...params) => window.ethereum.request({ method, params });

function show(text, tone = "") {
  progress.className = `note ${tone}`;
  progress.textContent = text;
}

async function until(probe) {
  for (let poll = 0; poll < POLLS_MAX; poll++) {
    const answer = await probe();
    if (answer) return answer;
    await new Promise((resolve) => setTimeout(resolve, POLL_MS));
  }
  throw new Setback(worded("timedOut"));
}

async function cityAccount() {
  if (!window.ethereum) throw new Setback(worded("noWallet"));
  const accounts = await ask("eth_requestAccounts");
  const actual = Number(await ask("eth_chainId"));
  if (actual !== order.chainId) throw new Setback(worded("wrongChain", { actual, wanted: order.chainId }));
  const account = accounts.find((candidate) => same(candidate, order.city));
  if (!account) throw new Setback(worded("wrongAccount", { actual: accounts[0], wanted: order.city }));
  return account;
}

async function sendNext() {
  const step = { number: inputs.length + 1, count: order.calls.length };
  // The official can switch chain or account between two transactions.
  const from = await cityAccount();
  if (!pending) {
    show(worded("confirm", step));
    const data = order.calls[inputs.length];
    pending = await ask("eth_sendTransaction", { from, to: order.inputBox, data, chainId });
  }
  show(worded("mining", step));
  const receipt = await until(() => ask("eth_getTransactionReceipt", pending));
  pending = null;
  const added = receipt.logs.find((log) => same(log.address, order.inputBox) && log.topics[0] === INPUT_ADDED);
  if (!added) throw new Setback(worded("notTaken", step));
  inputs.push(Number(added.topics[2]));
}

async function resultOf(input) {
  const reply = await fetch(order.resultUrl + input).then((answer) => answer.json()).catch(() => null);
  return reply?.result;
}

async function publish() {
  while (inputs.length < order.calls.length) await sendNext();
  show(worded("judging"));
  let result;
  for (const [at, input] of inputs.entries()) {
    result = await until(() => resultOf(input));
    if (!result.accepted) {
      inputs = [];
      throw new Setback(worded("refused", { number: at + 1, reason: `${result.detail} (${result.code})` }));
    }
  }
  show(worded("published", { version: result.data.version }), "success");
}

button.addEventListener("click", async () => {
  button.disabled = true;
  try {
    await publish();
  } catch (error) {
    show(error instanceof Setback ? error.message : worded("stopped", { reason: error.message }), "error");
    button.disabled = false;
    button.focus();
  }
});
