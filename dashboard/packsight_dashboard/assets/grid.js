// Cell renderers for AG Grid. React writes the value as text, so a vehicle's id is never markup.
window.dashAgGridComponentFunctions = {
  VehicleLink: (props) => React.createElement("a", { href: props.data.href }, props.value),
};
