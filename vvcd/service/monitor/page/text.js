// Names and messages come from files and devices: they only ever enter the page as text nodes.

export const $ = (id) => document.getElementById(id);

export function make(tag, className, ...children) {
  const element = document.createElement(tag);
  element.className = className;
  element.append(...children);
  return element;
}

// Gives `parent` these children, keeping what it can of the old ones, and with them the focus.
export function fill(parent, children) {
  const focused = parent.contains(document.activeElement) && document.activeElement.closest("a");
  const name = focused && focused.textContent;
  patch(parent, children);
  if (focused && !(focused.isConnected && focused.textContent === name)) {
    [...parent.querySelectorAll("a")].find((link) => link.textContent === name)?.focus({ preventScroll: true });
  }
}

function patch(parent, children) {
  const olds = [...parent.childNodes];
  children.forEach((child, i) => {
    const old = olds[i];
    if (!old) parent.append(child);
    else if (old.isEqualNode(child)) return;
    else if (old.nodeName === child.nodeName && old.className === child.className && child.hasChildNodes()) {
      patch(old, [...child.childNodes]);
    } else old.replaceWith(child);
  });
  for (const old of olds.slice(children.length)) old.remove();
}

// Text that has not changed stays selected, and is not read aloud again.
export function say(id, text) {
  if ($(id).textContent !== text) $(id).textContent = text;
}

export function number(value, digits = 0, signDisplay = "negative") {
  const format = { minimumFractionDigits: digits, maximumFractionDigits: digits, signDisplay };
  return value == null ? "–" : value.toLocaleString("en", format);
}

export const signed = (value, digits = 0) => number(value, digits, "exceptZero");

export function age(seconds) {
  if (seconds == null) return "never";
  if (seconds < 120) return `${number(seconds)} s`;
  return seconds < 7200 ? `${number(seconds / 60)} min` : `${number(seconds / 3600)} h`;
}

export function clock(date) {
  const today = date.toDateString() === new Date().toDateString();
  return today ? date.toLocaleTimeString("sv") : date.toLocaleString("sv");
}

export const counted = (count, noun) => `${number(count)} ${noun}${count === 1 ? "" : "s"}`;

export const words = (name) => name.replaceAll("_", " ");

// A legend: each entry is a colour's name and its text.
export const keys = (entries) =>
  entries.map(([colour, text]) => make("span", "key", make("i", colour), text));
