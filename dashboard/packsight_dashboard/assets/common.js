// Helpers that the other scripts share. Dash loads the scripts in alphabetical order, so this one comes first.
window.packsightCommon = {
  // Make functions callable from app.py, as ClientsideFunction("packsight", name).
  registerCallbacks(callbacks) {
    window.dash_clientside ??= {};
    window.dash_clientside.packsight = { ...window.dash_clientside.packsight, ...callbacks };
  },

  // Draw the present page again with `changes` made to its query. An empty value removes its parameter.
  navigate(changes, query = new URLSearchParams(location.search)) {
    for (const [name, value] of Object.entries(changes)) {
      if (value) {
        query.set(name, value);
      } else {
        query.delete(name);
      }
    }
    window.dash_clientside.set_props("url", { href: `${location.pathname}?${query}` });
  },

  // Set a component's properties, unless the user has left its page meanwhile.
  setPropsIfShown(id, props) {
    try {
      window.dash_clientside.set_props(id, props);
    } catch {
      // Dash throws if there is no such component.
    }
  },
};
