import { sum } from "./history.js";

export const COLOURS = ["blue", "orange", "teal", "violet", "rose", "olive"];
const HOLDER_ADVANTAGE = 1.5;

// Colours go to the tenants with most of the service or of the queue. A holder keeps its colour
// until it is clearly overtaken, so that equals do not swap at every poll.
export function recolour(held, samples) {
  const scores = new Map();
  for (const { active } of samples.slice(-60)) {
    const allQueued = sum([...active.values()], (each) => each.queued) || 1;
    for (const [name, { share, queued }] of active) {
      scores.set(name, (scores.get(name) ?? 0) + (share ?? 0) + queued / allQueued);
    }
  }
  const score = (name) => (scores.get(name) ?? 0) * (held.has(name) ? HOLDER_ADVANTAGE : 1);
  const top = [...new Set([...held.keys(), ...scores.keys()])]
    .sort((a, b) => score(b) - score(a))
    .slice(0, COLOURS.length);
  const colours = new Map([...held].filter(([name]) => top.includes(name)));
  const free = COLOURS.filter((colour) => ![...colours.values()].includes(colour));
  for (const name of top) if (!colours.has(name)) colours.set(name, free.shift());
  return colours;
}
