import { drawChart } from "./chart.js";
import { COLOURS, recolour } from "./colours.js";
import { compact, duration, percent, whole } from "./format.js";
import { History, sum } from "./history.js";
import { nameTag, poolMeter, serverRow, tenantRow } from "./panels.js";

const POLL_MS = 1000;
const PATIENCE_MS = 5000;
const MOST_ROWS = 100;
// Not the page's whole address: fetch refuses one that holds a password.
const STATUS_URL = new URL("status", location.origin + location.pathname);

const history = new History();
let tenants = [];
let colours = new Map();

const byId = (id) => document.getElementById(id);
const colourAt = (index, all) => (all.length === 1 ? "slate" : (COLOURS[index] ?? "grey"));
const mean = (values) => sum(values, (value) => value) / values.length;
const worst = (values) => values.reduce((a, b) => Math.max(a, b));
const unnamed = (sample) => [...sample.active].filter(([name]) => !colours.has(name)).map(([, each]) => each);

function showState(state, tone, notice) {
  Object.assign(byId("connection"), { textContent: state, className: `state ${tone}` });
  // A screen reader would repeat a notice that was rewritten at every poll.
  if (byId("notice").textContent !== notice) byId("notice").textContent = notice;
  Object.assign(byId("notice"), { hidden: !notice, className: tone === "bad" ? "notice bad" : "notice" });
}

function showTotals({ active, outputRate, backends }) {
  const healthy = backends.filter((each) => each.healthy).length;
  byId("output-rate").textContent = outputRate === null ? "–" : whole(outputRate);
  byId("active").textContent = `${whole(active.size)} of ${whole(tenants.length)}`;
  byId("running").textContent = whole(sum(tenants, ([, each]) => each.running));
  byId("queued").textContent = whole(sum(tenants, ([, each]) => each.queued));
  byId("healthy").textContent = `${healthy} of ${backends.length}`;
  if (!healthy) showState("No healthy server", "bad", "No server can take work.");
  else if (tenants.some(([, each]) => each.service > 0)) showState("Live", "good", "");
  else showState("Live", "good", "Nothing has been served yet. The charts fill as requests arrive.");
}

// The others are never added up: the total of hundreds would flatten every named line.
function tenantLines(field, combine, dashed = false) {
  const others = (sample) => {
    const values = unnamed(sample).map((each) => each[field]);
    return values.length && values[0] !== null ? combine(values) : null;
  };
  const named = [...colours].map(([name, colour]) => ({
    colour,
    dashed,
    value: (sample) => sample.active.get(name)?.[field],
  }));
  return [{ colour: "grey", dashed, value: others }, ...named];
}

function showTenantCharts(samples) {
  const legend = [...colours].map(([name, colour]) => nameTag("li", name, colour));
  if (samples.some((sample) => unnamed(sample).length)) {
    legend.push(nameTag("li", `others (mean of ${whole(unnamed(samples.at(-1)).length)})`, "grey"));
  }
  byId("legend").replaceChildren(...legend);

  const empty = "No recent requests";
  const shares = [...tenantLines("due", mean, true), ...tenantLines("share", mean)];
  drawChart(byId("share-chart"), samples, shares, { label: percent, least: 0.01, empty });
  drawChart(byId("queue-chart"), samples, tenantLines("queued", mean), { label: compact, least: 4, empty });
  drawChart(byId("wait-chart"), samples, tenantLines("wait", worst), { label: duration, least: 0.1, empty });
}

function showPools(samples) {
  const { pools } = samples.at(-1);
  const lines = pools.flatMap((pool, index) => {
    const colour = colourAt(index, pools);
    const find = (sample) => sample.pools.find((each) => `${each.models}` === `${pool.models}`);
    return [
      { colour, dashed: true, value: (sample) => find(sample)?.gap_bound },
      { colour, value: (sample) => find(sample)?.gap },
    ];
  });
  byId("pools").replaceChildren(...pools.map((pool, index) => poolMeter(pool, colourAt(index, pools))));
  drawChart(byId("gap-chart"), samples, lines, { label: compact, least: 4, empty: "No gap is reported" });
}

function showServers(samples) {
  const { backends } = samples.at(-1);
  const limited = backends.every((each) => each.kv_tokens);
  const lines = backends.map(({ url }, index) => ({
    colour: colourAt(index, backends),
    value(sample) {
      const server = sample.backends.find((each) => each.url === url);
      if (!limited) return server?.kv_used;
      return server?.kv_tokens ? server.kv_used / server.kv_tokens : null;
    },
  }));
  const axis = limited ? { label: percent, least: 1 } : { label: compact, least: 4 };
  byId("kv-hint").textContent = limited ? "Of each server's limit." : "In tokens, as a limit is unknown.";
  byId("servers").replaceChildren(...backends.map((each, index) => serverRow(each, colourAt(index, backends))));
  drawChart(byId("kv-chart"), samples, lines, { ...axis, empty: "No servers" });
}

function showTable() {
  const active = history.samples.at(-1)?.active;
  const wanted = byId("filter").value.trim().toLowerCase();
  const share = (name) => active.get(name)?.share ?? -1;
  const matching = tenants
    .filter(([name]) => name.toLowerCase().includes(wanted))
    .sort(([a, first], [b, second]) => share(b) - share(a) || second.service - first.service);
  const rows = matching
    .slice(0, MOST_ROWS)
    .map(([name, tenant]) => tenantRow(name, tenant, active.get(name), colours.get(name) ?? "grey"));
  byId("tenants").replaceChildren(...rows);
  byId("shown").textContent =
    rows.length < tenants.length ? `Showing ${rows.length} of ${whole(tenants.length)}, by recent share.` : "";
}

function showCharts() {
  if (!history.samples.length) return;
  showPools(history.samples);
  showTenantCharts(history.samples);
  showServers(history.samples);
}

async function fetchStatus() {
  try {
    const response = await fetch(STATUS_URL, { cache: "no-store", signal: AbortSignal.timeout(PATIENCE_MS) });
    if (response.ok) return { status: await response.json() };
    if (response.status === 401) return { trouble: "The gateway wants its admin key. Reload to enter it." };
    return { trouble: `The gateway answered with status ${response.status}. Trying again.` };
  } catch {
    return { trouble: "The gateway cannot be reached. Trying again." };
  }
}

async function poll() {
  const { status, trouble } = await fetchStatus();
  setTimeout(poll, POLL_MS);
  document.querySelector("main").classList.toggle("stale", !status);
  if (!status) {
    history.interrupt();
    showState("Not connected", "bad", trouble + (history.samples.length ? " The numbers below are old." : ""));
    return;
  }
  tenants = Object.entries(status.tenants);
  showTotals(history.add(status, performance.now() / 1000));
  colours = recolour(colours, history.samples);
  showCharts();
  showTable();
}

byId("filter").addEventListener("input", showTable);
addEventListener("resize", showCharts);
poll();
