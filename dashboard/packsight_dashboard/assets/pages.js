// What the pages do in the browser. React writes values as text, so users' text is never markup.
(() => {
  const go = (changes, query = new URLSearchParams(location.search)) => {
    for (const [name, value] of Object.entries(changes)) value ? query.set(name, value) : query.delete(name);
    window.dash_clientside.set_props("url", { href: `${location.pathname}?${query}` });
  };

  const setIfShown = (id, props) => {
    try {
      window.dash_clientside.set_props(id, props);
    } catch {
      // Dash throws if the reader has left that page meanwhile.
    }
  };
  const grid = async () => {
    // The last page's grid may linger for a moment, and the first one's script is loaded late.
    for (;;) {
      await new Promise((done) => setTimeout(done, 10));
      const api = await window.dash_ag_grid.getApiAsync("vehicles");
      if (!api.isDestroyed()) return api;
    }
  };

  // The table's search and sort are kept in the URL, without the page being drawn again.
  const keep = (name, value) => {
    const url = new URL(location);
    value ? url.searchParams.set(name, value) : url.searchParams.delete(name);
    history.replaceState(history.state, "", url);
  };
  const showKept = (api) => {
    const query = new URLSearchParams(location.search);
    const state = query.getAll("sort").flatMap((list) => list.split(",")).map((name, sortIndex) => (
      { colId: name.replace(/^-/, ""), sort: name.startsWith("-") ? "desc" : "asc", sortIndex }
    ));
    api.applyColumnState({ state, defaultState: { sort: null } });
    if (document.activeElement.id === "search") return;
    api.setGridOption("quickFilterText", query.get("search") ?? "");
    setIfShown("search", { value: query.get("search") ?? "" });
  };
  const keepSort = ({ api, source }) => {
    if (source === "api") return;
    const sorted = api.getColumnState().filter((own) => own.sort).sort((a, b) => a.sortIndex - b.sortIndex);
    keep("sort", sorted.map((own) => (own.sort === "desc" ? "-" : "") + own.colId).join(","));
  };
  for (const moved of ["popstate", "_dashprivate_pushstate"]) {
    window.addEventListener(moved, () => {
      if (location.pathname === "/" && document.querySelector("#vehicles .ag-root")) grid().then(showKept);
    });
  }

  window.dashAgGridComponentFunctions = {
    VehicleLink: (props) =>
      React.createElement("a", { href: `/vehicle?${new URLSearchParams({ id: props.value })}` }, props.value),
  };
  const shown = { soh: (share) => (100 * share).toFixed(1), ah: (ah, first) => ah.toFixed(first >= 100 ? 0 : 1) };
  window.dashAgGridFunctions = {
    withInterval: (name, figures) => {
      if (!figures) return "unknown";
      const [value, low, high] = figures.map((own, k) => shown[name]?.(own, figures[0]) ?? own.slice(0, k ? 4 : 7));
      return `${value} (${low}–${high})`;
    },
    unknownLast: (a, b, _, __, descending) =>
      a == null || b == null ? ((a == null) - (b == null)) * (descending ? -1 : 1) : (a[0] > b[0]) - (a[0] < b[0]),
    openOnEnter: (event) => event.key === "Enter" && event.target.querySelector("a")?.click(),
    keepSort,
  };

  window.dash_clientside = Object.assign(window.dash_clientside ?? {}, {
    packsight: {
      // The first grid waits for its script, and React then for 300 ms more. A hidden one does that waiting
      // while the server works on the page.
      loadAhead: (path) =>
        path === "/" ? { namespace: "dash_ag_grid", type: "AgGrid", props: {} } : window.dash_clientside.no_update,
      fillTable: (packed, charts) => {
        const { names, rows } = JSON.parse(packed);
        const named = rows.map((row) => Object.fromEntries(names.map((name, k) => [name, row[k]])));
        grid().then((api) => {
          showKept(api);
          api.setGridOption("rowData", named);
          // Drawing the charts holds the browser up, so they come after the rows have been painted.
          const draw = () => api.isDestroyed() || setIfShown("charts", { children: JSON.parse(charts) });
          setTimeout(() => requestAnimationFrame(() => setTimeout(draw)), 50);
        });
        return window.dash_clientside.no_update;
      },
      search: async (text) => {
        keep("search", text);
        (await grid()).setGridOption("quickFilterText", text ?? "");
      },
      openGroup: (group) => {
        if ((group || null) !== new URLSearchParams(location.search).get("group")) go({ group });
      },
      openCell: (click) => void (click && go({ cell: click.points[0].y })),
      zoom: (change) => {
        const end = (side) => Object.entries(change ?? {}).find(([key]) => /^xaxis/.test(key) && key.endsWith(side))?.[1];
        if (end("range[0]") && end("range[1]")) go({ start: end("range[0]"), end: end("range[1]"), span: null });
      },
    },
  });

  // The file goes to the server as it is. Through a callback it would be base64, and limited to a batch's size.
  const upload = async (file) => {
    const say = (text) => setIfShown("drop-words", { children: text });
    say(`Sending ${file.name}…`);
    try {
      const answer = await fetch("/api/v1/uploads/held", { method: "POST", body: file });
      const body = await answer.json();
      answer.ok ? go({ upload: body.key, name: file.name.slice(0, 200) }, new URLSearchParams()) : say(body.detail);
    } catch {
      say("The file did not arrive. It may be over the size limit; try again, or use packsight import.");
    }
  };
  document.addEventListener("click", (event) => {
    if (!event.target.closest("#drop")) return;
    const picker = Object.assign(document.createElement("input"), { type: "file" });
    picker.onchange = () => picker.files[0] && upload(picker.files[0]);
    picker.click();
  });
  for (const kind of ["dragover", "drop"]) {
    document.addEventListener(kind, (event) => {
      if (!event.target.closest?.("#drop")) return;
      event.preventDefault();
      if (kind === "drop" && event.dataTransfer.files[0]) upload(event.dataTransfer.files[0]);
    });
  }
})();
