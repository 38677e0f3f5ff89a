// Finding a variable by name, and the keyboard.

const MOST_MATCHES = 12;
/** In a pin's least steps: how far an arrow key moves it, and how far with Shift. */
const [NUDGE, LEAP] = [5, 25];

/** Names that hold the text, the shortest first, so a whole name leads.
 * @param {Explorer} explorer @param {Board} board */
function enableSearch(explorer, board) {
  const input = /** @type {HTMLInputElement} */ (byId("search"));
  const list = byId("matches");
  const names = explorer.data.variables.map(({ name }) => name.toLowerCase());
  /** @type {number[]} */
  let found = [];
  let active = 0;

  function go(/** @type {number} */ d) {
    input.value = "";
    board.reveal(d);
    explorer.pick(d);
  }

  function show() {
    const text = input.value.trim().toLowerCase();
    const all = [...names.keys()].filter((d) => names[d].includes(text));
    const rank = (/** @type {number} */ d) => (explorer.name(d) === input.value ? 0 : names[d].length);
    found = (text ? all.sort((a, b) => rank(a) - rank(b)) : all).slice(0, MOST_MATCHES);
    active = clamped(active, 0, Math.max(found.length - 1, 0));
    const options = found.map((d, i) => {
      const option = element(
        "li",
        { id: `match-${i}`, role: "option", "aria-selected": `${i === active}` },
        explorer.name(d),
      );
      option.addEventListener("click", () => go(d));
      return option;
    });
    const rest = all.length ? `and ${grouped(all.length - found.length)} more` : "No variable has that in its name.";
    if (all.length > found.length || !all.length) options.push(element("li", { class: "muted" }, rest));
    list.replaceChildren(...options);
    list.hidden = false;
    filled(input, { "aria-expanded": "true", "aria-activedescendant": `match-${active}` });
  }

  for (const event of ["input", "focus"]) {
    input.addEventListener(event, () => {
      active = 0;
      show();
    });
  }
  // Otherwise the input's blur would hide the list before the click.
  list.addEventListener("mousedown", (event) => event.preventDefault());
  input.addEventListener("blur", () => {
    list.hidden = true;
    input.setAttribute("aria-expanded", "false");
  });
  input.addEventListener("keydown", (event) => {
    if (event.key === "ArrowDown" || event.key === "ArrowUp") {
      active += event.key === "ArrowDown" ? 1 : -1;
      show();
    } else if (event.key === "Enter" && found.length) go(found[active]);
    else if (event.key === "Escape") board.reveal(board.current);
    else return;
    event.preventDefault();
  });
}

/** @param {Explorer} explorer @param {Board} board @param {Panel} panel */
function enableKeys(explorer, board, panel) {
  /** @param {number} d @param {number} offset */
  function walk(d, offset) {
    board.reveal(board.order[clamped(board.order.indexOf(d) + offset, 0, board.order.length - 1)]);
  }

  /** The first press pins a variable at its median.
   * @param {number} d @param {number} steps */
  function nudge(d, steps) {
    const [pin, domain] = [explorer.pins.get(d), explorer.domains[d]];
    let value = explorer.answers.marginal(d).quantile(0.5);
    if (pin !== undefined) {
      value = domain instanceof Values ? nextValue(d, pin, steps / NUDGE) : domain.wrap(pin + steps * explorer.step(d));
    }
    explorer.pin([[d, explorer.rounded(d, value)]]);
  }

  /** So many values on from a pin, passing over those that would be refused.
   * @param {number} d @param {number} pin @param {number} count */
  function nextValue(d, pin, count) {
    const { x, y } = explorer.answers.marginal(d).curve([-Infinity, Infinity]);
    const onwards = x.filter((value, n) => (value - pin) * count > 0 && y[n] > LEAST_DENSITY);
    if (count < 0) onwards.reverse();
    const start = Math.max(Math.min(Math.abs(count), onwards.length) - 1, 0);
    const isAllowed = (/** @type {number} */ value) => explorer.source.given(new Map([...explorer.pins, [d, value]]));
    return [...onwards.slice(start), ...onwards.slice(0, start).reverse()].find(isAllowed) ?? pin;
  }

  /** @type {Record<string, () => void>} */
  const anywhere = {
    "/": () => byId("search").focus(),
    "?": () => panel.show("help"),
    r: () => explorer.release([...explorer.pins.keys()]),
    escape() {
      const wasInPanel = panel.chosen.contains(document.activeElement);
      explorer.choose([]);
      if (wasInPanel) board.reveal(board.current);
    },
  };
  /** @type {Record<string, (d: number, steps: number) => void>} */
  const onCard = {
    arrowleft: (d) => walk(d, -1),
    arrowright: (d) => walk(d, 1),
    home: (d) => walk(d, -Infinity),
    end: (d) => walk(d, Infinity),
    arrowup: nudge,
    arrowdown: (d, steps) => nudge(d, -steps),
    enter: (d) => explorer.toggle(d),
    " ": (d) => explorer.toggle(d),
    delete: (d) => explorer.release([d]),
    backspace: (d) => explorer.release([d]),
    g(d) {
      if (!explorer.data.wires.length) return;
      explorer.inspect("gate", explorer.data.wires[d].source);
      panel.chosen.focus();
    },
  };

  document.addEventListener("keydown", (event) => {
    const target = /** @type {HTMLElement} */ (event.target);
    if (target instanceof HTMLInputElement || event.ctrlKey || event.metaKey || event.altKey) return;
    const [key, d] = [event.key.toLowerCase(), target.dataset.variable];
    if (d !== undefined && key in onCard) onCard[key](Number(d), event.shiftKey ? LEAP : NUDGE);
    else if (key in anywhere) anywhere[key]();
    else return;
    event.preventDefault();
  });
}
