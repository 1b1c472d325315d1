"""The cell models: open-circuit voltage, electrodes, RC dynamics, hysteresis and the voltage equation."""
