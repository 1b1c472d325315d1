"""Say what each kind of alert is called, what it means and what to do about it."""

from typing import NamedTuple

from packsight_models.alert_rules.findings import AlertKind


class Advice(NamedTuple):
    """The words that go with one kind of alert. The field names are also fields of the report's alerts."""

    title: str
    explanation: str
    """What was seen, and why it matters."""
    action: str
    """What the operator should do."""


ADVICE = {
    AlertKind.THERMAL_EVENT: Advice(
        "Thermal event",
        "Part of the pack heated suddenly, or is far too hot. This may be thermal runaway.",
        "Get people clear and call the fire service. Do not charge it or park it near a building.",
    ),
    AlertKind.OVER_TEMPERATURE: Advice(
        "Pack too hot",
        "The cells were above their temperature limit, which ages them fast and can end in fire.",
        "Let it cool, and check the cooling system before the next fast charge.",
    ),
    AlertKind.OVER_VOLTAGE: Advice(
        "Cell overcharged",
        "A cell went above its voltage limit, which the BMS should have prevented.",
        "Stop charging it, and have the BMS and the charger checked.",
    ),
    AlertKind.UNDER_VOLTAGE: Advice(
        "Cell run too low",
        "A cell went below its voltage limit. Deep discharge can leave it with an internal short.",
        "Have that cell checked, and watch its next charge.",
    ),
    AlertKind.OVER_CURRENT: Advice(
        "Current too high",
        "The pack carried more current than its limit for longer than a pulse.",
        "Check the drive or the charger, and the pack's connections for signs of heat.",
    ),
    AlertKind.COLD_CHARGING: Advice(
        "Charged while frozen",
        "The pack was charged fast below freezing, which plates lithium and cannot be undone.",
        "Check the pack's heater, or charge it slowly or straight after driving.",
    ),
    AlertKind.INSULATION: Advice(
        "Low insulation",
        "The high-voltage circuit is leaking to the chassis, often through water or coolant.",
        "Have a high-voltage technician find the leak before the vehicle is used again.",
    ),
    AlertKind.SENSOR_FAULT: Advice(
        "Sensor fault",
        "A sensor is stuck, silent or contradicted by the others. Meanwhile a real fault may go unseen.",
        "Look the pack over once to rule out a real fault, then check that sensor and its wiring.",
    ),
    AlertKind.CELL_DRIFT: Advice(
        "Cell losing charge",
        "A cell keeps sinking below the others. It discharges itself, which can be an internal short.",
        "Park it outdoors, avoid full charges, and have the module tested within days.",
    ),
    AlertKind.CELL_OFFSET: Advice(
        "Cell out of balance",
        "A cell stays at another charge than the others. That is no damage, but it costs range.",
        "Leave it on a full charge overnight a few times, or have the pack rebalanced.",
    ),
    AlertKind.CELL_CAPACITY: Advice(
        "Weak cell",
        "A cell holds clearly less than the others, and the pack holds no more than it does.",
        "Plan to replace that module; the pack's page shows what it would give back.",
    ),
    AlertKind.CELL_RESISTANCE: Advice(
        "High cell resistance",
        "A cell drops more voltage under load than the others: it is worn, or its connection is loose.",
        "Check that cell's connections first, then have it tested.",
    ),
    AlertKind.WARM_PROBE: Advice(
        "Warm spot",
        "One probe runs steadily warmer than the rest of the pack. "
        "A loose joint, a leaking cell or blocked cooling can do that, and so can the probe itself.",
        "Have that module's connections and cooling checked, and then the probe.",
    ),
    AlertKind.SOC_MISMATCH: Advice(
        "Charge gauge is wrong",
        "The gauge disagrees with the cells' voltage. The vehicle could stop sooner than it shows.",
        "Charge it fully so that the BMS resets, and have it recalibrated if this returns.",
    ),
    AlertKind.FAST_FADE: Advice(
        "Ageing fast",
        "It is losing capacity clearly faster than the other packs of its type.",
        "Compare its charging and heat with the fleet's, and book a capacity test.",
    ),
    AlertKind.WARRANTY_RISK: Advice(
        "Warranty floor in reach",
        "It is likely to fall below the warranty's floor while that holds. This is an estimate, not a test.",
        "Book a certified capacity test before the warranty ends.",
    ),
    AlertKind.SILENT: Advice(
        "No data",
        "It has stopped reporting, so nothing is known of it since.",
        "Check whether it is in use, and its telematics unit.",
    ),
    AlertKind.CLOCK_FAULT: Advice(
        "Clock is wrong",
        "It sent rows whose time cannot be right. They are kept aside, and only the safety rules read them.",
        "Set the clock of its telematics unit.",
    ),
    AlertKind.INVALID_DATA: Advice(
        "Data cannot be used",
        "Much of what it sends is no reading, or is in an unknown unit. "
        "Meanwhile a real fault may go unseen.",
        "Check that signal's sensor, and the unit and scale in which it is sent.",
    ),
    AlertKind.REVERSED_CURRENT: Advice(
        "Current is reversed",
        "Its current is positive when discharging. Its SoC, capacity and charging alerts cannot be trusted.",
        "Reverse the sign at the sender, and remove or import again the rows that it has sent.",
    ),
}

_UNCONFIRMED_EXPLANATION = (
    "One sensor shows this, and nothing confirms it yet. It is dangerous if it is true."
)
_UNCONFIRMED_ACTIONS = {
    AlertKind.THERMAL_EVENT: (
        "Get people out, and look for smoke or heat from a distance. If there is any, call the fire service."
    ),
}
_UNCONFIRMED_ACTION = "Do not charge it until that reading has been checked, and then its sensor and wiring."


def advice_for(kind: AlertKind, unconfirmed: bool) -> Advice:
    """Return the words for an alert. An `unconfirmed` one says that it may be the sensor."""
    advice = ADVICE[kind]
    if not unconfirmed:
        return advice
    action = _UNCONFIRMED_ACTIONS.get(kind, _UNCONFIRMED_ACTION)
    return Advice(f"{advice.title}, or a faulty sensor", _UNCONFIRMED_EXPLANATION, action)
