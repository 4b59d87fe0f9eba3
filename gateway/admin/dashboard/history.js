// Turns the gateway's running totals into a few minutes of rates and shares.
// Names are chosen by callers, so they are keys of Maps and never of objects.

export const KEPT_S = 300;
const SHARE_WINDOW_S = 15;

export const sum = (items, value) => items.reduce((total, item) => total + value(item), 0);
const busy = (tenant) => tenant.queued + tenant.running > 0;

export class History {
  samples = [];
  #steps = [];
  #previous = null;

  add(status, at) {
    const tenants = new Map(Object.entries(status.tenants));
    const previous = this.#previous;
    // A hidden tab's timers are slowed, and so long a step says nothing of who was active in it.
    const joined = previous !== null && at - previous.at < SHARE_WINDOW_S;
    this.#previous = { at, tenants };
    this.#steps = joined
      ? [...this.#steps.filter((each) => at - each.at < SHARE_WINDOW_S), step(previous, this.#previous)]
      : [];

    const seconds = sum(this.#steps, (each) => each.seconds);
    const sample = {
      at,
      joined,
      active: activeTenants(tenants, this.#steps),
      outputRate: seconds ? sum(this.#steps, (each) => each.output) / seconds : null,
      backends: status.backends,
      pools: status.pools,
    };
    this.samples = [...this.samples.filter((each) => at - each.at <= KEPT_S), sample];
    return sample;
  }

  interrupt() {
    this.#previous = null;
  }
}

// What each tenant got between two polls, and what its weight would have given it.
function step(before, after) {
  const parts = [];
  let output = 0;
  for (const [name, now] of after.tenants) {
    const then = before.tenants.get(name) ?? { service: 0, output_tokens: 0, queued: 0, running: 0 };
    // Totals fall when the gateway restarts or forgets a tenant.
    const served = Math.max(0, now.service - then.service);
    output += Math.max(0, now.output_tokens - then.output_tokens);
    if (served || busy(now) || busy(then)) parts.push({ name, served, weight: now.weight });
  }
  const served = sum(parts, (part) => part.served);
  const weights = sum(parts, (part) => part.weight);
  for (const part of parts) part.due = (served * part.weight) / weights;
  return { at: after.at, seconds: after.at - before.at, output, served, parts };
}

function activeTenants(tenants, steps) {
  const served = sum(steps, (each) => each.served);
  const active = new Map();
  const entry = (name) => {
    if (!active.has(name)) {
      const { queued = 0, wait_s = 0, longest_wait_s = 0 } = tenants.get(name) ?? {};
      // The smoothed wait moves only on admission, so alone it would hide a tenant that gets no turn.
      const wait = Math.max(wait_s, longest_wait_s);
      const share = served ? 0 : null;
      active.set(name, { queued, wait, share, due: share });
    }
    return active.get(name);
  };
  for (const [name, tenant] of tenants) if (busy(tenant)) entry(name);
  for (const part of served ? steps.flatMap((each) => each.parts) : []) {
    const tenant = entry(part.name);
    tenant.share += part.served / served;
    tenant.due += part.due / served;
  }
  return active;
}
