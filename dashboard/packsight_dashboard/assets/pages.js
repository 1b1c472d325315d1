// What the pages do in the browser. React writes values as text, so users' text is never markup.
(() => {
  const go = (changes, query = new URLSearchParams(location.search)) => {
    for (const [name, value] of Object.entries(changes)) value ? query.set(name, value) : query.delete(name);
    window.dash_clientside.set_props("url", { href: `${location.pathname}?${query}` });
  };

  const grid = async () => {
    // The last page's grid may linger for a moment, and the first one's script is loaded late.
    for (;;) {
      await new Promise((done) => setTimeout(done, 10));
      const api = await window.dash_ag_grid.getApiAsync("vehicles");
      if (!api.isDestroyed()) return api;
    }
  };

  window.dashAgGridComponentFunctions = {
    VehicleLink: (props) =>
      React.createElement("a", { href: `/vehicle?${new URLSearchParams({ id: props.value })}` }, props.value),
  };

  window.dashAgGridFunctions = {
    withInterval: (value, ends) => (value == null ? "unknown" : `${value} (${ends})`),
    unknownLast: (a, b, _, __, descending) =>
      a == null || b == null ? ((a == null) - (b == null)) * (descending ? -1 : 1) : (a > b) - (a < b),
    openOnEnter: (event) => event.key === "Enter" && event.target.querySelector("a")?.click(),
  };

  window.dash_clientside = Object.assign(window.dash_clientside ?? {}, {
    packsight: {
      fillTable: (rows) => {
        grid().then((api) => api.setGridOption("rowData", JSON.parse(rows)));
        return window.dash_clientside.no_update;
      },
      search: async (text) => void (await grid()).setGridOption("quickFilterText", text ?? ""),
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
    const say = (text) => window.dash_clientside.set_props("drop-words", { children: text });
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
