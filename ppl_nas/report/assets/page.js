// Keeps a page in step with its controls. Users' text enters the page only as textContent.
"use strict";
(() => {
  const OVAL_POINTS = 24;
  const PLAY_STEP_MS = 160;
  const all = (selector, root = document) => [...root.querySelectorAll(selector)];
  const source = document.getElementById("parts");
  const parts = JSON.parse(source.textContent);
  const follow = (node) => (typeof node?.$ === "number" ? parts[node.$] : node);
  const setup = parts[source.dataset.setup];
  const state = resolve(setup.state);
  const theme = resolve(setup.theme);
  const controls = follow(setup.controls).map(follow).map((control) => ({
    name: resolve(control.name),
    kind: control.kind,
    resets: control.resets,
    options: control.options,
    element: all("[data-control]").find((it) => it.dataset.control === resolve(control.name)),
  }));

  // The twin of resolve() in live.py. The controls that were consulted are added to `used`.
  function resolve(given, used = new Set()) {
    const node = follow(given);
    const inner = (item) => resolve(item, used);
    const read = (name) => (used.add(name), state[name]);
    if (node === null || typeof node !== "object") return node ?? null;
    if (Array.isArray(node)) return node.map(inner).filter((item) => item !== null);
    switch (node.$) {
      case "Numbers":
        return node.values.slice();
      case "Pick":
        return inner(follow(node.values)[inner(node.keys).indexOf(read(inner(node.control)))]);
      case "Entered":
        return read(node.control) * node.scale;
      case "Graded": {
        const limits = [...inner(node.controls).map(read), Infinity];
        const marks = inner(node.marks);
        const grade = (value) => (value === null ? -1 : limits.findIndex((limit) => value < limit));
        return inner(node.values).map((value) => marks.at(grade(value)));
      }
      case "Ovals": {
        const [cosine, sine] = [inner(node.cosine), inner(node.sine)];
        const turn = Array.from({ length: OVAL_POINTS + 1 }, (_, k) => (2 * Math.PI * k) / OVAL_POINTS);
        return inner(node.centre).flatMap((centre, i) => [
          ...turn.map((t) => centre + cosine[i] * Math.cos(t) + sine[i] * Math.sin(t)),
          null,
        ]);
      }
    }
    return Object.fromEntries(Object.entries(node).map(([key, item]) => [key, inner(item)]));
  }

  function showControl(control, asked) {
    const { name, kind, element } = control;
    if (kind === "number") return;
    const options = resolve(control.options);
    const keys = options.map(([key]) => key);
    const changed = control.shown !== JSON.stringify(options);
    const rewound = control.resets && changed && control.shown && !(name in asked);
    if (rewound || !keys.includes(state[name])) state[name] = keys.at(kind === "history" ? -1 : 0);
    Object.assign(control, { keys, shown: JSON.stringify(options) });
    const index = keys.indexOf(state[name]);
    if (kind === "select") {
      const select = element.querySelector("select");
      if (changed) select.replaceChildren(...options.map(([key, label]) => new Option(label, key)));
      select.selectedIndex = index;
    } else if (kind === "slider" || kind === "history") {
      const range = element.querySelector("input");
      Object.assign(range, { max: keys.length - 1, value: index, disabled: keys.length < 2 });
      range.setAttribute("aria-valuetext", options[index][1]);
      element.querySelector("output").textContent = options[index][1];
    } else {
      const holder = element.querySelector(".options");
      const button = ([value, textContent]) =>
        Object.assign(document.createElement("button"), { type: "button", value, textContent });
      if (changed) holder.replaceChildren(...options.map(button));
      all("button", holder).forEach((it, k) => it.setAttribute("aria-pressed", k === index));
    }
  }

  function draw(chart) {
    if (!chart.offsetParent) return null;
    const signature = (used) => JSON.stringify([chart.clientWidth, [...used].map((it) => state[it])]);
    if (chart.used && chart.signature === signature(chart.used)) return null;
    chart.used = new Set();
    const { data, layout } = resolve(parts[chart.dataset.figure], chart.used);
    chart.signature = signature(chart.used);
    // A legend that wraps on a narrow screen should not squeeze the plot.
    const entries = data.filter((trace) => trace.showlegend !== false).length;
    if (chart.clientWidth < 480 && layout.showlegend !== false && !layout.margin) {
      layout.height = Math.min(layout.height, layout.yaxis?.fixedrange ? Infinity : 380) + 12 * entries;
    }
    if (chart.clientWidth < 480 && layout.yaxis?.ticktext) Object.assign(layout.xaxis, { nticks: 4, tickangle: -35 });
    chart.style.height = `${layout.height}px`;
    // Dragging scrolls the page on a touch screen; the chart's own buttons still zoom.
    if (matchMedia("(pointer: coarse)").matches) layout.dragmode = false;
    const buttons = [["toImage", "zoom2d", "pan2d", "zoomIn2d", "zoomOut2d", "resetScale2d"]];
    return Plotly.react(
      chart,
      data,
      { width: chart.clientWidth, template: theme, ...layout },
      { displaylogo: false, showTips: false, modeBarButtons: buttons },
    );
  }

  let updates = 0;
  async function update(asked = {}) {
    const turn = ++updates;
    document.body.dataset.ready = "false";
    Object.assign(state, asked);
    controls.forEach((control) => showControl(control, asked));
    for (const section of all("[data-when]")) {
      const needs = Object.entries(JSON.parse(section.dataset.when));
      section.hidden = !needs.every(([name, values]) => values.includes(state[name]));
    }
    for (const span of all("[data-words]")) span.textContent = resolve(parts[span.dataset.words]);
    await Promise.all(all("[data-chart]").map(draw));
    all(".scroll").forEach((it) => it.classList.toggle("wide", it.scrollWidth > it.clientWidth + 1));
    if (turn === updates) document.body.dataset.ready = "true";
  }

  async function play(control, button) {
    const pressed = () => button.getAttribute("aria-pressed") === "true";
    const press = (on) => {
      button.setAttribute("aria-pressed", on);
      button.textContent = on ? "Pause" : "Play";
    };
    const run = (control.run = Symbol());
    press(!pressed());
    let next = (control.keys.indexOf(state[control.name]) + 1) % control.keys.length;
    while (pressed() && control.run === run) {
      await update({ [control.name]: control.keys[next] });
      await new Promise((wake) => setTimeout(wake, PLAY_STEP_MS));
      next = control.keys.indexOf(state[control.name]) + 1;
      if (next === control.keys.length && control.run === run) press(false);
    }
  }

  function sort(heading) {
    const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    all("th", heading.parentElement).forEach((it) => it.removeAttribute("aria-sort"));
    heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    const body = heading.closest("table").tBodies[0];
    const order = (cell) => Number(cell.dataset.order.replace("inf", "Infinity"));
    const compare = (a, b) => {
      if (!(a.dataset.order && b.dataset.order)) {
        return sign * a.textContent.localeCompare(b.textContent, "en", { numeric: true });
      }
      return isNaN(order(a)) - isNaN(order(b)) || sign * (order(a) - order(b)) || 0;
    };
    const column = heading.cellIndex;
    body.append(...[...body.rows].sort((a, b) => compare(a.cells[column], b.cells[column])));
  }

  function download({ download: part, name }) {
    // The byte-order mark makes spreadsheets read the file as UTF-8.
    const file = new Blob(["\ufeff", resolve(parts[part])], { type: "text/csv" });
    const link = document.createElement("a");
    Object.assign(link, { href: URL.createObjectURL(file), download: name }).click();
  }

  const controlOf = (target) => controls.find((control) => control.element.contains(target));

  document.addEventListener("click", async ({ target }) => {
    const button = target.closest("button");
    if (!button) return;
    const control = controlOf(button);
    if (button.matches(".play")) play(control, button);
    else if (control) update({ [control.name]: button.value });
    else if ("sort" in button.dataset) sort(button.parentElement);
    else if (button.dataset.download) download(button.dataset);
    else if (button.dataset.sets) {
      const asked = JSON.parse(button.dataset.sets);
      const done = update(asked);
      controls.find((it) => it.name in asked).element.scrollIntoView({ block: "nearest" });
      await done;
    }
  });

  document.addEventListener("input", ({ target }) => {
    const control = controlOf(target);
    if (!control) return;
    if (control.kind === "number") {
      if (target.value && target.validity.valid) update({ [control.name]: target.valueAsNumber });
    } else {
      const index = control.kind === "select" ? target.selectedIndex : target.valueAsNumber;
      update({ [control.name]: control.keys[index] });
    }
  });

  addEventListener("resize", () => update());
  update();
})();
