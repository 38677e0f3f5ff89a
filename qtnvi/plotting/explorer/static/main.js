// Starts the page. This script comes last, when all the others have declared their parts.

/** @param {Data} data */
function showHeader({ variables, gates, source, fit, given }) {
  const tensors = gates.filter(({ isMap }) => !isMap).length;
  byId("summary").textContent = `${counted(variables.length, "variable")} · ${counted(tensors, "tensor")}`;
  byId("verdict").textContent = fit.reliable ? "✓ reliable" : "✕ not reliable";
  byId("verdict").classList.add(fit.reliable ? "good" : "bad");
  byId("method").textContent = source.kind === "network" ? "exact queries" : `from ${grouped(source.count)} draws`;
  Object.assign(byId("given"), { textContent: `given ${given}`, hidden: !given });
  byId("theme").addEventListener("click", () => {
    const { style } = document.documentElement;
    const isDark = style.colorScheme
      ? style.colorScheme === "dark"
      : matchMedia("(prefers-color-scheme: dark)").matches;
    style.colorScheme = isDark ? "light" : "dark";
  });
}

function start() {
  const explorer = new Explorer(JSON.parse(byId("data").textContent ?? ""));
  showHeader(explorer.data);
  const board = new Board(explorer, byId("board"));
  const panel = new Panel(explorer, board);
  showPins(explorer, board);
  explorer.on("pins", () => showPins(explorer, board));
  enableSearch(explorer, board);
  enableKeys(explorer, board, panel);
}

start();
