// Sends the page's inputs, one at a time, through the browser's wallet (EIP-1193).
// In the demo, the server can stand in for a wallet.

const POLL_MS = 500;
const POLLS_MAX = 1800;
const POLLS_FOR_PAGES = 30;

const order = JSON.parse(document.getElementById("order").textContent);
const buttons = document.querySelectorAll("[data-send]");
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

async function until(probe, polls = POLLS_MAX) {
  for (let poll = 0; poll < polls; poll++) {
    const answer = await probe();
    if (answer) return answer;
    await new Promise((resolve) => setTimeout(resolve, POLL_MS));
  }
  throw new Setback(worded("timedOut"));
}

async function signingAccount() {
  if (!window.ethereum) throw new Setback(worded("noWallet"));
  const accounts = await ask("eth_requestAccounts");
  const actual = Number(await ask("eth_chainId"));
  if (actual !== order.chainId) throw new Setback(worded("wrongChain", { actual, wanted: order.chainId }));
  const account = accounts.find((candidate) => same(candidate, order.signer));
  if (!account) throw new Setback(worded("wrongAccount", { actual: accounts[0], wanted: order.signer }));
  return account;
}

async function byWallet(step) {
  // The official can switch chain or account between two transactions.
  const from = await signingAccount();
  if (!pending) {
    show(worded("confirm", step));
    const data = order.calls[inputs.length];
    pending = await ask("eth_sendTransaction", { from, to: order.inputBox, data, chainId });
  }
  show(worded("mining", step));
  const receipt = await until(() => ask("eth_getTransactionReceipt", pending));
  pending = null;
  // InputAdded, which in Rollups 1.5 and 2.0 alike has the input's index as its last topic.
  const added = receipt.logs.find((log) => same(log.address, order.inputBox) && log.topics.length === 3);
  if (!added) throw new Setback(worded("notTaken", step));
  return Number(added.topics[2]);
}

async function byDemo(step) {
  show(worded("mining", step));
  const body = JSON.stringify({ signer: order.signer, command: order.commands[inputs.length] });
  const reply = await fetch(order.demoUrl, { method: "POST", headers: { "Content-Type": "application/json" }, body });
  const { input, error } = await reply.json();
  if (error) throw new Setback(worded("refused", { ...step, reason: error }));
  return input;
}

function offerOnward() {
  for (const each of buttons) each.hidden = true;
  const onward = document.getElementById("onward");
  onward.hidden = false;
  onward.focus();
}

const fateOf = (input) => fetch(order.resultUrl + input).then((answer) => answer.json()).catch(() => ({}));

async function publish(send) {
  while (inputs.length < order.calls.length) {
    inputs.push(await send({ number: inputs.length + 1, count: order.calls.length }));
  }
  show(worded("judging"));
  let result;
  for (const [at, input] of inputs.entries()) {
    result = await until(async () => (await fateOf(input)).result);
    if (!result.accepted) {
      // A timetable starts afresh. An appeal or a ruling would only be refused again.
      if (order.isRepeatable) inputs = [];
      else offerOnward();
      throw new Setback(worded("refused", { number: at + 1, reason: `${result.detail} (${result.code})` }));
    }
  }
  await until(async () => (await fateOf(inputs.at(-1))).shown, POLLS_FOR_PAGES).catch(() => null);
  show(worded("done", result.data), "success");
}

for (const button of buttons) {
  button.addEventListener("click", async () => {
    for (const each of buttons) each.disabled = true;
    try {
      await publish(button.dataset.send === "demo" ? byDemo : byWallet);
      offerOnward();
    } catch (error) {
      show(error instanceof Setback ? error.message : worded("stopped", { reason: error.message }), "error");
      for (const each of buttons) each.disabled = false;
      button.focus();
    }
  });
}
