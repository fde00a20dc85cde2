// The page's controls, and where its view comes from: the report's own text, or the scheduler.

const POLL_MS = 500, SLOWEST_POLL_MS = 3000, PATIENCE_MS = 8000;
// The browser may share its cores with the workers, so a page that is slow to draw is redrawn less often.
const DRAWING_SHARE = 0.02;
const shown = { run: "", view: null, grid: null, stamp: "" };

// For the figures' callbacks.
window.hbpc = {
  tip: (kind, renderer, index) => tips[kind](shown, renderer, index),
  label: tickLabel,
  workerAt(place) {
    const row = shown.view?.timeline?.rows[place];
    return row?.threads > 1 ? `${row.number} (${row.threads} threads)` : String(row?.number ?? "");
  },
};

// "0, 4-6" as [0, 4, 5, 6]; null if the text is no such list.
function typedComponents(most) {
  const picked = [];
  for (const part of element("components").value.replace(/\s*[-–]\s*/g, "-").split(/[,;\s]+/).filter(Boolean)) {
    const [, first, last = first] = part.match(/^(\d{1,15})(?:-(\d{1,15}))?$/) ?? [];
    if (first === undefined || +last < +first) return null;
    for (let i = +first; i <= +last && picked.length < most; i++) picked.push(i);
  }
  return picked;
}

function pickedComponents({ size, stride, usual, most }) {
  const typed = typedComponents(most), input = element("components");
  const kept = (typed ?? []).filter((i) => i < size).map((i) => i - (i % stride));
  input.ariaInvalid = String(kept.length !== typed?.length);
  input.placeholder = size > 1 ? `0-${size - 1}` : "0";
  input.title = `Up to ${most} numbers or ranges from 0 to ${size - 1}, such as 0, 4-6`;
  return kept.length ? [...new Set(kept)] : usual;
}

function draw(view) {
  shown.view = view;
  element("run").hidden = false;
  element("run").classList.toggle("ensemble", "spread" in view);
  drawWords(view);
  if (view.spread) return drawEnsemble(view);
  shown.grid = view.grids[element("grid").value] ?? Object.values(view.grids)[0];
  drawWavefront(view, shown.grid);
  drawTimeline(view);
  drawLevels(view);
  drawSolution(view, pickedComponents(view.solution));
  drawField(view);
  drawTries(view);
}

// The page's address holds the run that the user chose, so a reload or a link leads to it. Empty follows the newest.
const chosenRun = () => new URLSearchParams(location.search).get("run") ?? "";

function chooseRun(run) {
  const address = new URL(location);
  if (run) address.searchParams.set("run", run);
  else address.searchParams.delete("run");
  history.replaceState(null, "", address);
}

function listRuns({ runs, newest }) {
  if (chosenRun() && !runs.some((run) => run.run === chosenRun())) chooseRun("");  // The scheduler has dropped it.
  const select = element("runs"), chosen = chosenRun();
  const label = (run) => `${run.number} · ${run.problem.slice(0, 40)} · ${new Date(1e3 * run.began).toLocaleTimeString("en-GB")} · ${run.state}`;
  const options = [[`Follow the newest (run ${newest})`, ""], ...runs.map((run) => [label(run), run.run])];
  if (select.dataset.options === JSON.stringify(options)) return;  // Or the open list would close.
  select.dataset.options = JSON.stringify(options);
  select.replaceChildren(...options.map(([text, run]) => new Option(text, run, false, run === chosen)));
}

// The milliseconds of work in the next frames, in which Bokeh paints.
async function paintingTime() {
  let total = 0;
  for (let frames = 0; frames < 3; frames++) {
    const begun = await new Promise(requestAnimationFrame);
    await new Promise((resolve) => setTimeout(resolve));
    total += performance.now() - begun;
  }
  return total;
}

let asked = 0;

// Returns what following a run cost, in milliseconds.
async function refresh() {
  const ticket = ++asked, query = new URLSearchParams({
    run: chosenRun(),
    grid: element("grid").value,
    components: typedComponents(shown.view?.solution?.most ?? 1) ?? "",
    ...frameQuery(),
    stamp: shown.stamp,
  });
  const answer = await fetch(`hbpc/view.json?${query}`, { signal: AbortSignal.timeout(PATIENCE_MS) })
    .then((response) => response.text()).then(parse).catch(() => null);
  if (ticket !== asked) return 0;  // The user has chosen something else meanwhile.
  element("offline").hidden = Boolean(answer);
  if (!answer) {
    shown.stamp = "";
    const hasEnded = ["finished", "failed"].includes(shown.view?.state);
    element("offline").className = `banner ${hasEnded ? "notice" : "alarm"}`;
    write("offline", hasEnded ? "This run has ended, and its scheduler no longer answers." : "The scheduler does not answer. This is the last that it told.");
    if (shown.view?.state === "running") write("state", "unknown");
    return Infinity;
  }
  element("welcome").hidden = answer.runs.length > 0;
  element("run").hidden = answer.runs.length === 0;
  listRuns(answer);
  shown.stamp = answer.stamp ?? "";
  if (!answer.view) return 0;
  if (pickedFrame && answer.run !== shown.run) {  // That frame was picked in another run.
    pickedFrame = null;
    shown.stamp = "";
    return refresh();
  }
  const begun = performance.now();
  shown.run = answer.run;
  draw(answer.view);
  return answer.view.state === "running" ? performance.now() - begun + (await paintingTime()) : 0;
}

async function poll() {
  let cost = 0;
  try {
    if (!document.hidden) cost = await refresh();
  } finally {
    setTimeout(poll, Math.min(Math.max(cost / DRAWING_SHARE, POLL_MS), SLOWEST_POLL_MS));
  }
}

async function start() {
  await embed("figures");
  const report = parse(element("view").textContent);
  element("runs")?.addEventListener("input", (event) => chooseRun(event.target.value));
  element("frame").addEventListener("input", pickFrame);
  element("run").addEventListener("input", () => {
    shown.stamp = "";
    if (report) draw(report);
    else refresh();
  });
  if (!report) return poll();
  write("began", new Date(1e3 * report.began).toLocaleString("en-GB", { dateStyle: "medium", timeStyle: "short" }));
  draw(report);
}

start();
