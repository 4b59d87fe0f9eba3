import { compact, duration, percent, whole } from "./format.js";

// Strings are appended as text nodes, so no name is ever read as markup.
function element(tag, className, ...children) {
  const node = document.createElement(tag);
  node.className = className;
  node.append(...children);
  return node;
}

export function nameTag(tag, name, colour) {
  return Object.assign(element(tag, `name ${colour}`, element("bdi", "", name)), { title: name });
}

function meter(title, reading, fraction, colour) {
  const fill = element("div", colour);
  fill.style.width = `${Math.min(1, fraction) * 100}%`;
  const caption = element("p", "", element("span", "hint", title), element("span", "", reading));
  return element("div", "meter", caption, element("div", "track", fill));
}

function limitMeter(title, used, { value, source }, colour) {
  if (value === null) return meter(`${title} · no known limit`, whole(used), 0, colour);
  return meter(`${title} · ${source}`, `${whole(used)} of ${whole(value)}`, used / value, colour);
}

export function poolMeter({ models, gap, gap_bound: bound }, colour) {
  const title = models.join(", ") || "All models";
  if (bound === null) return meter(title, `${whole(gap)}, no bound`, 0, colour);
  return meter(title, `${whole(gap)} of ${whole(bound)}`, bound ? gap / bound : 0, gap > bound ? "bad" : colour);
}

export function serverRow(server, colour) {
  const health = server.healthy ? element("span", "state good", "Healthy") : element("span", "state bad", server.state[0].toUpperCase() + server.state.slice(1));
  const about = [server.kind, server.models.join(", "), server.trouble].filter(Boolean).join(" · ");
  return element(
    "div",
    "server",
    element("div", "", element("p", "", server.url, health), element("p", "hint", about)),
    limitMeter("KV tokens", server.kv_used, server.limits.kv_tokens, colour),
    limitMeter("Slots", server.running, server.limits.max_concurrency, colour),
  );
}

export function tenantRow(name, tenant, recent, colour) {
  const shared = recent && recent.share !== null;
  const cells = [
    nameTag("span", name, colour),
    compact(tenant.weight),
    shared ? percent(recent.share) : "–",
    shared ? percent(recent.due) : "–",
    whole(tenant.running),
    whole(tenant.queued),
    recent ? duration(tenant.wait_s) : "–",
    tenant.queued ? duration(tenant.longest_wait_s) : "–",
    whole(tenant.input_tokens),
    whole(tenant.output_tokens),
    whole(tenant.service),
  ];
  return element("tr", "", ...cells.map((cell) => element("td", "", cell)));
}
