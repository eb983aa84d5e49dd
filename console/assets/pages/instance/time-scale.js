// Maps times to positions from 0 to 1. A day's wait would leave no room for calls of milliseconds, so long quiet stretches can be shortened.

const LEAST_QUIET_MS = 2000;

/** @param {number[]} times every start and end @param {boolean} isToScale */
export function timeScale(times, isToScale) {
  const points = [...new Set(times)].sort((a, b) => a - b);
  const gaps = points.slice(1).map((point, index) => point - points[index]);
  const median = gaps.toSorted((a, b) => a - b)[Math.floor((gaps.length - 1) / 2)] ?? 0;
  const isQuiet = (/** @type {number} */ gap) => gap > Math.max(LEAST_QUIET_MS, 10 * median);
  const room = Math.max(1, gaps.filter((gap) => !isQuiet(gap)).reduce((sum, gap) => sum + gap, 0) / 2);
  const isShortened = (/** @type {number} */ gap) => isQuiet(gap) && gap > room;

  const offsets = [0];
  gaps.forEach((gap, index) => offsets.push(offsets[index] + (!isToScale && isShortened(gap) ? room : gap)));
  const whole = offsets[gaps.length] || 1;
  const positions = new Map(points.map((point, index) => [point, offsets[index] / whole]));

  return {
    canShorten: gaps.some(isShortened),
    /** The middle of each shortened stretch. */
    breaks: isToScale
      ? []
      : gaps.flatMap((gap, index) => (isShortened(gap) ? [(offsets[index] + room / 2) / whole] : [])),
    /** @param {number} time one of those that were given */
    position: (time) => positions.get(time) ?? 0,
    /** @param {number} position */
    timeAt(position) {
      const index = Math.min(
        gaps.length - 1,
        offsets.findLastIndex((offset) => offset <= position * whole),
      );
      if (index < 0) return points[0];
      return (
        points[index] + (gaps[index] * (position * whole - offsets[index])) / (offsets[index + 1] - offsets[index])
      );
    },
  };
}
