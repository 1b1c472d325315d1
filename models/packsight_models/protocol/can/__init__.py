"""Turn CAN frames into rows, in the same way for the importer and for the agent.

`text_logs` and `binary_logs` read `frames` from a recording. `decoder` finds the signals of a `dbc` in each
frame, and `rows` gathers those into a row for each interval. docs/reference/can.md gives the rules.
"""
