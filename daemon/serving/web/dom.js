"use strict";
// Elements are only ever built here, from text nodes, so that no name can become markup.

function filled(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children.flat(Infinity).filter((child) => child || child === 0));
  return element;
}

function html(tag, classes, ...children) {
  return filled(document.createElement(tag), classes ? { class: classes } : {}, children);
}

function svg(tag, attributes, ...children) {
  return filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

// Changes only what differs, which keeps the reader's selection, scrolling and open folds.
function patch(old, fresh) {
  if (old.nodeName !== fresh.nodeName) return old.replaceWith(fresh);
  if (old.nodeType === Node.TEXT_NODE) {
    if (old.data !== fresh.data) old.data = fresh.data;
    return;
  }
  for (const name of old.getAttributeNames()) {
    if (!fresh.hasAttribute(name) && name !== "open") old.removeAttribute(name);
  }
  for (const { name, value } of fresh.attributes) {
    if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  }
  const [had, wanted] = [[...old.childNodes], [...fresh.childNodes]];
  wanted.forEach((child, i) => (had[i] ? patch(had[i], child) : old.append(child)));
  had.slice(wanted.length).forEach((child) => child.remove());
}

const known = (value) => value !== null && value !== undefined;
const badge = (kind, text) => html("span", `badge ${kind}`, text);

// [item, key] pairs as a Map from each key to its items.
function collected(pairs) {
  const groups = new Map();
  for (const [item, key] of pairs) groups.set(key, [...(groups.get(key) ?? []), item]);
  return groups;
}

function number(value, digits = 0) {
  return known(value) ? value.toFixed(digits).replace(/^-(?=[0.]+$)/, "").replace("-", "−") : "–";
}

function table(classes, headings, rows) {
  const heading = ([text, unit]) => html("th", "", text, unit && html("small", "", unit));
  const head = html("thead", "", html("tr", "", headings.map(heading)));
  return html("div", "scroll", html("table", classes, head, html("tbody", "", rows)));
}

function row(classes, name, cells) {
  return html("tr", classes, html("th", "", name), cells.map((cell) => html("td", "", cell)));
}
