const plain = new Intl.NumberFormat("en", { maximumFractionDigits: 0 });
const short = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });

export const whole = (value) => plain.format(value);
export const compact = (value) => short.format(value);

export function percent(fraction) {
  const decimals = fraction < 0.01 ? 2 : fraction < 0.1 ? 1 : 0;
  return `${Number((fraction * 100).toFixed(decimals))}%`;
}

export function duration(seconds) {
  if (seconds > 0 && seconds < 1) return `${whole(seconds * 1000)} ms`;
  return seconds < 600 ? `${Number(seconds.toFixed(1))} s` : `${whole(seconds / 60)} min`;
}
