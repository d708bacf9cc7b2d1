// Figures as text.

/** @param {number | null} value */
export function milliseconds(value) {
  return value === null ? "–" : `${value.toFixed(value < 1 ? 2 : 1)} ms`;
}

/** @param {number} share */
export function percent(share) {
  return `${Number((share * 100).toPrecision(share < 0.1 ? 2 : 3))}%`;
}

/** @param {number} count */
export function bytes(count) {
  const power = Math.min(Math.floor(Math.log10(Math.max(count, 1)) / 3), 5);
  return `${(count / 1000 ** power).toFixed(power ? 1 : 0)} ${["B", "kB", "MB", "GB", "TB", "PB"][power]}`;
}

/** @param {number} seconds */
export function duration(seconds) {
  if (seconds < 120) return `${Math.round(seconds)} s`;
  return seconds < 7200 ? `${Math.round(seconds / 60)} min` : `${Math.round(seconds / 3600)} h`;
}

/**
 * The browser's time of day at an age, with the date if that is over a day ago.
 * @param {Snapshot} view @param {number} age
 */
export function clock(view, age) {
  const moment = new Date(view.received - Math.round(age * 1000));
  const time = moment.toTimeString().slice(0, 8);
  return age < 86400 ? time : `${moment.toDateString().slice(4, 10)} ${time}`;
}

/** @param {string} text @param {number} most */
export function shorten(text, most) {
  const letters = [...text];
  return letters.length > most ? `${letters.slice(0, most - 1).join("")}…` : text;
}
