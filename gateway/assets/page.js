// The live page. Whatever comes from the ledger is set as text, and never as markup.

const PERIOD_MS = 1000;
const LATEST = 15;
const SHOWN_CHARACTERS = 200;
const TREND_SAMPLES = 60;

const byId = (id) => document.getElementById(id);
const count = (number) => number.toLocaleString("en", { maximumFractionDigits: 0 });
const percent = (part) => `${(100 * part).toFixed(1)}%`;

/** The last status with its time, the rates since, and the length that the transactions are shown for. */
let previous = null;
let rates = [];
let shownLength = null;

async function get(path) {
  const token = sessionStorage.getItem("token");
  const headers = token ? { Authorization: `Bearer ${token}` } : {};
  const response = await fetch(path, { headers, signal: AbortSignal.timeout(15000) });
  const body = await response.json();
  if (!response.ok) throw Object.assign(new Error(body.detail), { problem: body });
  return body;
}

function element(tag, className, ...children) {
  const made = Object.assign(document.createElement(tag), { className });
  made.append(...children);
  return made;
}

/** Leaves a table alone if it has not changed, so that a selection in it stays. */
function fill(id, rows, whenEmpty) {
  const nothing = Object.assign(element("td", "note", whenEmpty), { colSpan: 9 });
  const all = rows.length > 0 ? rows : [[nothing]];
  const body = element("tbody", "", ...all.map((cells) => element("tr", "", ...cells)));
  if (body.innerHTML !== byId(id).innerHTML) byId(id).replaceChildren(...body.children);
}

/** Characters that could hide, or reorder the line, are shown by their codes. */
function readable(base64) {
  const bytes = Uint8Array.from(atob(base64), (character) => character.charCodeAt(0));
  let text;
  try {
    text = new TextDecoder("utf-8", { fatal: true, ignoreBOM: true }).decode(bytes);
  } catch {
    const start = Array.from(bytes.slice(0, 24), (byte) => byte.toString(16).padStart(2, "0"));
    return `(${count(bytes.length)} bytes) ${start.join(" ")}${bytes.length > 24 ? " …" : ""}`;
  }
  const unseen = /[\p{Cc}\p{Cf}\p{Zl}\p{Zp}\p{Default_Ignorable_Code_Point}]/gu;
  const escape = (it) => (it === "\n" ? "\\n" : `\\u{${it.codePointAt(0).toString(16)}}`);
  const shown = Array.from(text.replace(unseen, escape));
  const rest = shown.length > SHOWN_CHARACTERS ? ` … (${count(bytes.length)} bytes)` : "";
  return shown.slice(0, SHOWN_CHARACTERS).join("") + rest;
}

function showState(text, isBad) {
  Object.assign(byId("state"), { textContent: text, className: isBad ? "bad" : "" });
}

function showFigures(status) {
  const now = performance.now();
  if (previous) {
    const rate = (1000 * (status.transactions - previous.transactions)) / (now - previous.at);
    rates = [...rates, Math.max(rate, 0)].slice(-TREND_SAMPLES);
  }
  previous = { transactions: status.transactions, at: now };
  const highest = Math.max(1, ...rates);
  const point = (rate, index) => `${TREND_SAMPLES - rates.length + index},${20 - (20 * rate) / highest}`;
  byId("trend").setAttribute("points", rates.map(point).join(" "));
  const latency = status.latency_ms;
  const texts = {
    identity: `through ${status.player}, ledger ${status.ledger.slice(0, 8)}`,
    transactions: count(status.transactions),
    throughput: rates.length > 0 ? `${count(rates.at(-1))} tx/s` : "–",
    latency: latency ? `${latency.p50.toFixed(1)} ms` : "–",
    tail: latency ? `median; p99 ${latency.p99.toFixed(1)} ms` : "none so far",
    configuration: count(status.configuration),
    terms: `${status.committee.length} members, f = ${status.f}, ${status.mode} mode`,
    recent:
      `Recent shares are of the last ${count(status.recent_transactions)} transactions. ` +
      "They meet the agreed ones only while every player fills its quota.",
  };
  for (const [id, text] of Object.entries(texts)) byId(id).textContent = text;
}

function playerRow(player) {
  const [bar, agreed] = [element("div", "bar"), element("div", "agreed")];
  bar.style.width = percent(player.recent_share);
  agreed.style.left = percent(player.share);
  return [
    element("td", "", player.name),
    element("td", player.standing === "member" ? "" : "bad", player.standing),
    element("td", "number", count(player.quota)),
    element("td", "number", percent(player.share)),
    element("td", "number", percent(player.recent_share)),
    element("td", "wide", element("div", "track", bar, agreed)),
  ];
}

const changeRow = (change) => [
  element("td", "number", count(change.configuration)),
  element("td", "number", count(change.position)),
  element("td", "wide", change.reason),
];

const transactionRow = (transaction) => [
  element("td", "number", count(transaction.position)),
  element("td", "number", count(transaction.epoch)),
  element("td", "", transaction.player),
  element("td", "wide data", readable(transaction.data_base64)),
];

async function showLatest(length, from = Math.max(0, length - LATEST)) {
  try {
    const page = await get(`v1/transactions?from=${from}&limit=${LATEST}`);
    fill("latest", page.transactions.reverse().map(transactionRow), "None so far.");
    shownLength = length;
  } catch (error) {
    if (!(error.problem?.horizon > from)) throw error;
    await showLatest(length, error.problem.horizon);
  }
}

async function refresh() {
  try {
    const status = await get("v1/status");
    showFigures(status);
    fill("players", status.players.map(playerRow), "");
    fill("changes", status.changes.reverse().map(changeRow), "The first configuration is in force.");
    if (status.transactions !== shownLength) await showLatest(status.transactions);
    const awaited = status.waiting_for.join(", ");
    showState(awaited ? `Stalled: waiting for ${awaited}.` : "Live.", Boolean(awaited));
    Object.assign(byId("ledger"), { hidden: false, className: "" });
    byId("login").hidden = true;
  } catch (error) {
    const needsToken = [401, 403].includes(error.problem?.status);
    const refusal = sessionStorage.getItem("token") ? "That token may not read." : "It takes a token.";
    showState(needsToken ? refusal : error.problem?.detail ?? "The gateway does not answer.", true);
    byId("login").hidden = !needsToken;
    byId("ledger").className = "stale";
    previous = null;
  }
}

byId("login").addEventListener("submit", (event) => {
  event.preventDefault();
  // Anything else could not go into a header.
  sessionStorage.setItem("token", byId("token").value.replace(/[^\x21-\x7e]/g, ""));
  byId("token").value = "";
});

for (;;) {
  if (!document.hidden) await refresh();
  await new Promise((resolve) => setTimeout(resolve, PERIOD_MS));
}
