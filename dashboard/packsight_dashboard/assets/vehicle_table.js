// The Fleet page's table of vehicles (pages/vehicle_table.py): fill it, format it, search it and sort it.
// React writes every value as text, so a vehicle's id is never read as markup.
(() => {
  const { registerCallbacks, setPropsIfShown } = window.packsightCommon;

  const FLEET_PATH = "/";
  const GRID_POLL_MS = 10;
  // How long the grid is given to render its rows before the charts are drawn. Chosen by judgement.
  const CHARTS_DELAY_MS = 50;

  // Return the grid's API, or null if there is no grid. The last page's grid may linger after it is destroyed.
  function currentGrid() {
    try {
      const grid = window.dash_ag_grid.getApi("vehicles");
      return grid.isDestroyed() ? null : grid;
    } catch {
      return null;
    }
  }

  // Call `use` with the grid's API once its script has loaded, unless the user leaves the page first.
  // Dash AG Grid's own getApiAsync would go on waiting then, and throw after two minutes.
  function whenGridIsReady(use) {
    setTimeout(() => {
      if (location.pathname !== FLEET_PATH) return;
      const grid = currentGrid();
      if (grid) {
        use(grid);
      } else {
        whenGridIsReady(use);
      }
    }, GRID_POLL_MS);
  }

  // The search and the sort are kept in the URL, as in /?search=bus&sort=group,-soh.

  // Change the URL without Dash noticing, so that the page is not drawn again.
  function saveInUrl(name, value) {
    const url = new URL(location);
    if (value) {
      url.searchParams.set(name, value);
    } else {
      url.searchParams.delete(name);
    }
    history.replaceState(history.state, "", url);
  }

  function saveSortInUrl({ api: grid, source }) {
    // A sort that came through the API was read from the URL.
    if (source === "api") return;
    const sortedColumns = grid.getColumnState().filter((column) => column.sort);
    sortedColumns.sort((a, b) => a.sortIndex - b.sortIndex);
    const sortKeys = sortedColumns.map((column) => (column.sort === "desc" ? `-${column.colId}` : column.colId));
    saveInUrl("sort", sortKeys.join(","));
  }

  function restoreFromUrl(grid) {
    const query = new URLSearchParams(location.search);
    const sortKeys = query.getAll("sort").flatMap((list) => list.split(","));
    const state = sortKeys.map((key, sortIndex) => ({
      colId: key.replace(/^-/, ""),
      sort: key.startsWith("-") ? "desc" : "asc",
      sortIndex,
    }));
    grid.applyColumnState({ state, defaultState: { sort: null } });

    // What the user is typing is newer than the URL.
    if (document.activeElement.id === "search") return;
    const searchText = query.get("search") ?? "";
    grid.setGridOption("quickFilterText", searchText);
    setPropsIfShown("search", { value: searchText });
  }

  // Dash does not know of the search and the sort, so it draws nothing when Back or a link changes only those.
  function onUrlChange() {
    if (location.pathname !== FLEET_PATH || !document.querySelector("#vehicles .ag-root")) return;
    whenGridIsReady(restoreFromUrl);
  }

  window.addEventListener("popstate", onUrlChange);
  window.addEventListener("_dashprivate_pushstate", onUrlChange);

  // Functions that the column definitions name. A figure is [value, low, high], or null if it is unknown.

  const FORMATTERS_BY_COLUMN = {
    soh: (figure) => figure.map((fraction) => (100 * fraction).toFixed(1)),
    ah: (figure) => figure.map((capacityAh) => capacityAh.toFixed(figure[0] >= 100 ? 0 : 1)),
    // Of the ISO dates, show the expected year and month, and only the years of the interval.
    life: ([expected, earliest, latest]) => [expected.slice(0, 7), earliest.slice(0, 4), latest.slice(0, 4)],
  };

  function withInterval(columnId, figure) {
    if (!figure) return "unknown";
    const [value, low, high] = FORMATTERS_BY_COLUMN[columnId](figure);
    return `${value} (${low}–${high})`;
  }

  function unknownLast(figureA, figureB, _rowA, _rowB, descending) {
    // The grid reverses the result for a descending sort, and the unknown must still come last.
    const last = descending ? -1 : 1;
    if (!figureA && !figureB) return 0;
    if (!figureA) return last;
    if (!figureB) return -last;
    if (figureA[0] === figureB[0]) return 0;
    return figureA[0] > figureB[0] ? 1 : -1;
  }

  function openOnEnter(event) {
    if (event.key === "Enter") event.target.querySelector("a")?.click();
  }

  function VehicleLink({ value: vehicleId }) {
    return React.createElement("a", { href: `/vehicle?${new URLSearchParams({ id: vehicleId })}` }, vehicleId);
  }

  window.dashAgGridFunctions = { withInterval, unknownLast, openOnEnter, saveSortInUrl };
  window.dashAgGridComponentFunctions = { VehicleLink };

  // Callbacks that app.py names.

  // The first grid waits for its script, and React then waits 300 ms more. A hidden grid does that waiting
  // while the server works on the page.
  function preloadGrid(path) {
    if (path !== FLEET_PATH) return window.dash_clientside.no_update;
    return { namespace: "dash_ag_grid", type: "AgGrid", props: {} };
  }

  function unpackRows(rowsJson) {
    const { names, rows } = JSON.parse(rowsJson);
    return rows.map((row) => Object.fromEntries(names.map((name, index) => [name, row[index]])));
  }

  // Drawing the charts blocks the browser, so it waits for a frame in which the rows have been painted.
  function drawChartsAfterPaint(grid, chartsJson) {
    const draw = () => {
      if (!grid.isDestroyed()) setPropsIfShown("charts", { children: JSON.parse(chartsJson) });
    };
    setTimeout(() => requestAnimationFrame(() => setTimeout(draw)), CHARTS_DELAY_MS);
  }

  function fillTable(rowsJson, chartsJson) {
    const rows = unpackRows(rowsJson);
    whenGridIsReady((grid) => {
      restoreFromUrl(grid);
      grid.setGridOption("rowData", rows);
      drawChartsAfterPaint(grid, chartsJson);
    });
    return window.dash_clientside.no_update;
  }

  function search(text) {
    saveInUrl("search", text);
    whenGridIsReady((grid) => grid.setGridOption("quickFilterText", text ?? ""));
  }

  registerCallbacks({ preloadGrid, fillTable, search });
})();
