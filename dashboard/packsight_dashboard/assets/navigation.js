// Controls that change the page's URL: the list of groups, the cells' heat map, and zooming into signals.
(() => {
  const { navigate, registerCallbacks } = window.packsightCommon;

  function openGroup(group) {
    const currentGroup = new URLSearchParams(location.search).get("group");
    if ((group || null) !== currentGroup) navigate({ group });
  }

  function openCell(click) {
    if (click) navigate({ cell: click.points[0].y });
  }

  // Plotly reports a zoom as {"xaxis.range[0]": start, "xaxis.range[1]": end}, and other changes by other keys.
  function rangeEnd(layoutChange, side) {
    const key = Object.keys(layoutChange).find((name) => name.startsWith("xaxis") && name.endsWith(side));
    return layoutChange[key];
  }

  function zoom(layoutChange) {
    if (!layoutChange) return;
    const start = rangeEnd(layoutChange, "range[0]");
    const end = rangeEnd(layoutChange, "range[1]");
    if (start && end) navigate({ start, end, span: null });
  }

  registerCallbacks({ openGroup, openCell, zoom });
})();
