"""Layouts of other loggers import as they are. The samples are simulated, under headers like theirs."""

import json
from typing import NamedTuple

import numpy as np
import pytest

from tests.ingest.drives import assert_is_stored, drive, log_text

CAR = drive()
HOME_BATTERY = drive(series=16, capacity_ah=100)
LOCAL_TIME = "%Y-%m-%d %H:%M:%S"


class Sample(NamedTuple):
    text: str
    rows: list
    first_values: dict
    """The first value of every other signal that must be stored; for an array, its width and first value."""
    name: str = "log.csv"
    encoding: str = "utf-8"


def repeat(text, count, separator=","):
    return separator.join(text.format(n=number) for number in range(1, count + 1))


def millivolts(row):
    return round(1000 * row.cell_v)


def car_scanner_readings(row):
    readings = [
        ("[BMS] Auxillary Battery Voltage", 14.6, "V"),
        ("[BMS] Battery Current", -row.current_a, "A"),
        ("[BMS] Battery DC Voltage", row.voltage_v, "V"),
        ("[BMS] Battery Inlet Temperature", 55, "℉"),
        ("[BMS] Battery Max Temperature", 77, "℉"),
        ("[BMS] Cumulative Charge Current", 20331.5, "Ah"),
        ("[BMS] Maximum Cell Voltage No", 3, ""),
        ("[BMS] Maximum Cell Voltage", 4.01, "V"),
        ("[BMS] Isolation Resistance", 1000, "kOhm"),
        ("[BMS] State of Charge Display", row.soc + 3, "%"),
        ("[BMS] State of Charge BMS", row.soc, "%"),
        ("[MCU] Inverter Capacitor Voltage", row.voltage_v - 2, "V"),
        *((f"[BMS] Cell Voltage {cell:02}", row.cell_v, "V") for cell in range(1, 25)),
    ]
    start_s = 14 * 3600 + row.elapsed_s
    lines = (
        f'"{start_s + 0.05 * order:.4f}";"{name}";"{value}";"{unit}";"52.1";"13.4";'
        for order, (name, value, unit) in enumerate(readings)
    )
    return "\n".join(lines)


def ovms_metrics(row):
    metrics = [
        ("v.b.12v.voltage", 12.9, "V"),
        ("v.b.12v.current", 11.0, "A"),
        ("v.b.current", -row.current_a, "A"),
        ("v.b.voltage", row.voltage_v, "V"),
        ("v.b.soc", row.soc, "%"),
        ("v.b.temp", 21, "°C"),
        ("v.c.voltage", 230, "V"),
        ("v.m.temp", 60, "°C"),
        ("v.p.odometer", 1000, "km"),
        ("v.b.c.voltage", [row.cell_v] * 96, "V"),
    ]
    records = (json.dumps({"name": name, "value": value, "unit": unit}) for name, value, unit in metrics)
    return "\n".join(f"{row.time.timestamp():.6f} Metric {record}" for record in records)


def nested_record(row):
    battery = {"current": row.current_a, "voltage": row.voltage_v, "soc": row.soc, "cells": [row.cell_v] * 16}
    return {"ts": int(1000 * row.time.timestamp()), "battery": battery, "pv": {"voltage": 120, "current": 3}}


CAR_CELLS = (96, CAR[0].cell_v)
HOME_CELLS = (16, HOME_BATTERY[0].cell_v)
SAMPLES = {
    "Car Scanner, long": Sample(
        log_text('"SECONDS";"PID";"VALUE";"UNITS";"LATITUDE";"LONGTITUDE";', car_scanner_readings, CAR),
        CAR,
        {
            "temperature_max_c": 25,
            "cell_voltage_max_v": 4.01,
            "insulation_kohm": 1000,
            "cell_voltage_v": (24, CAR[0].cell_v),
        },
        name="2024-05-31 13-59-52.csv",
    ),
    "Torque Pro": Sample(
        log_text(
            "GPS Time, Device Time, Longitude,000_Auxillary Battery Voltage(V),000_Battery Current(A),"
            "000_Battery DC Voltage(V),000_State of Charge BMS(%),Android device Battery Level(%),"
            "000_Cell Voltage 01(V),000_Cell Voltage 02(V),001_Cell Voltage 03(V),Intake Air Temperature(°C)",
            lambda r: (
                f"{r.time:%a %b %d %H:%M:%S} GMT+00:00 2024,{r.time:%d-%b-%Y %H:%M:%S}.000,13.4,14.5,"
                f"{-r.current_a},{r.voltage_v},{r.soc},55,{r.cell_v},{r.cell_v},{r.cell_v},-"
            ),
            CAR,
        ),
        CAR,
        {"cell_voltage_v": (3, CAR[0].cell_v)},
    ),
    "Orion": Sample(
        log_text(
            "Time,Pack State of Charge (SOC),Pack Amphours,Pack Voltage,Pack Open Voltage,"
            "Pack Amperage (Current),Charge Current Limit (CCL),Highest Cell Voltage,Highest Cell Voltage ID,"
            f"Highest Battery Temperature,Internal Temperature,12V Supply,{repeat('Cell Voltage {n}', 16)},"
            f"{repeat('Open Cell Voltage {n}', 16)},{repeat('Cell Resistance {n}', 16)},",
            lambda r: (
                f"{r.time:%a %b %d} 10:{r.time:%M:%S} EDT 2024,{r.soc},80.1,{r.voltage_v},62.0,"
                f"{-r.current_a},100,3.95,4,24,41,13.1,{repeat(str(r.cell_v), 16)},"
                f"{repeat('3.86', 16)},{repeat('1.2', 16)},"
            ),
            HOME_BATTERY,
        ),
        HOME_BATTERY,
        {"cell_voltage_max_v": 3.95, "temperature_max_c": 24, "cell_voltage_v": HOME_CELLS},
    ),
    "JK, with units in the values and unused inputs": Sample(
        log_text(
            "Date Time,Total Voltage,Current,Battery Power,State of charge,Ave. Cell Volt,Cell Volt. Diff,"
            f"Balance Curr,MOS Temp,Battery T1,Battery T2,{repeat('Cell {n:02} Voltage', 24)},"
            f"{repeat('Cell {n:02} Wire Resistance', 24)}",
            lambda r: (
                f"{r.time:{LOCAL_TIME}},{r.voltage_v}V,{r.current_a}A,342.4W,{r.soc}%,{r.cell_v}V,0.006V,0.000A,"
                f"31.7°C,19.5°C,20.1°C,{repeat(f'{r.cell_v}V', 16)},{repeat('0.000V', 8)},"
                f"{repeat('0.059Ω', 24)}"
            ),
            HOME_BATTERY,
        ),
        HOME_BATTERY,
        {"probe_temperature_c": (2, 19.5), "cell_voltage_v": HOME_CELLS},
    ),
    "a BMS whose headers are native by chance": Sample(
        log_text(
            f"Time,Voltage (V),Current (A),SOC (%),Temp1,Temp2,{repeat('Cell{n}(mV)', 16)}",
            lambda r: (
                f"{r.time:{LOCAL_TIME}},{r.voltage_v},{r.current_a},{r.soc},21,22,"
                f"{repeat(str(millivolts(r)), 16)}"
            ),
            HOME_BATTERY,
        ),
        HOME_BATTERY,
        {"probe_temperature_c": (2, 21), "cell_voltage_v": HOME_CELLS},
    ),
    "the same, with discharge positive": Sample(
        log_text(
            "Time,Voltage (V),Current (A),SOC (%)",
            lambda r: f"{r.time:{LOCAL_TIME}},{r.voltage_v},{-r.current_a},{r.soc}",
            CAR,
        ),
        CAR,
        {},
    ),
    "a cycler whose headers are BDF's by chance": Sample(
        log_text(
            "Data_Point,Test_Time(s),Date_Time,Current(A),Voltage(V),Remaining capacity (%)",
            lambda r: f"1,{r.elapsed_s},{r.time:%m/%d/%Y %H:%M:%S},{r.current_a},{r.voltage_v},{r.soc}",
            HOME_BATTERY,
        ),
        HOME_BATTERY,
        {},
    ),
    "Batrium": Sample(
        log_text(
            "Timestamp,SystemId,ShuntSOC,ShuntVoltage,ShuntCurrent,MinCellVolt,MaxCellVolt,AvgCellVolt,"
            "MinCellVoltId,MinCellTemp,MaxCellTemp,MaxBypassCurrent,ShuntTemp,SupplyVolt",
            lambda r: (
                f"{r.time:%d/%m/%Y %I:%M:%S %p},1234,{r.soc},{r.voltage_v},{round(1000 * r.current_a)},"
                "3790,3830,3810,4,20,23,0,35,12.1"
            ),
            HOME_BATTERY,
        ),
        HOME_BATTERY,
        {
            "cell_voltage_min_v": 3.79,
            "cell_voltage_max_v": 3.83,
            "temperature_min_c": 20,
            "temperature_max_c": 23,
        },
    ),
    "charge and discharge in two columns": Sample(
        log_text(
            "Date,Time,Pack Voltage,Charge Current,Discharge Current,RSOC",
            lambda r: (
                f"{r.time:%Y/%m/%d,%H:%M:%S},{r.voltage_v},"
                f"{max(r.current_a, 0)},{max(-r.current_a, 0)},{r.soc}"
            ),
            HOME_BATTERY,
        ),
        HOME_BATTERY,
        {},
    ),
    "German, with a preamble": Sample(
        log_text(
            "Messprotokoll\nGerät;Logger 7\nStartzeit;31.05.2024 14:00:00\n\n"
            "Zeit;Batteriespannung;Batteriestrom;Ladezustand;Außentemperatur;Zelltemperatur;Bordnetzspannung\n"
            "[s];[V];[A];[%];[°C];[°C];[V]",
            lambda r: f"{r.elapsed_s};{r.voltage_v};{r.current_a};{r.soc};8;22.5;13.8".replace(".", ","),
            CAR,
        ),
        CAR,
        {"temperature_c": 22.5},
        encoding="cp1252",
    ),
    "a Chinese platform": Sample(
        log_text(
            "Vin码,接收时间,采集时间,车辆状态,累计里程,总电压,总电流,SOC,绝缘电阻,驱动电机温度,电机控制器输入电压,"
            "电机控制器直流母线电流,最高电压单体号,电池单体电压最高值,电池单体电压最低值,最高温度探针号,最高温度值,"
            "单体电池电压,SOC低报警",
            lambda r: (
                f"VIN1,{r.time:%Y-%m-%d} 15:{r.time:%M:%S},{r.time:{LOCAL_TIME}},启动,1200.5,{r.voltage_v},"
                f"{-r.current_a},{r.soc},5000,70,360,{-r.current_a - 3},3,3.95,3.75,2,26,"
                f"1:{repeat(str(r.cell_v), 96, '_')},0"
            ),
            CAR,
        ),
        CAR,
        {
            "odometer_km": 1200.5,
            "insulation_kohm": 5000,
            "cell_voltage_max_v": 3.95,
            "cell_voltage_min_v": 3.75,
            "temperature_max_c": 26,
            "cell_voltage_v": CAR_CELLS,
        },
        encoding="gbk",
    ),
    "a platform's raw counts": Sample(
        log_text(
            "yr_modahrmn,total_volt,total_current,standard_soc,mileage,max_cell_volt,min_cell_volt,max_temp",
            lambda r: (
                f"{r.time:%Y%m%d%H%M%S},{round(10 * r.voltage_v)},{round(10000 - 10 * r.current_a)},"
                f"{round(r.soc)},12005,{millivolts(r) + 5},{millivolts(r) - 5},66"
            ),
            CAR,
        ),
        CAR,
        {
            "odometer_km": 1200.5,
            "cell_voltage_max_v": CAR[0].cell_v + 0.005,
            "cell_voltage_min_v": CAR[0].cell_v - 0.005,
            "temperature_max_c": 26,
        },
    ),
    "a 12 V battery under the plainer name": Sample(
        log_text(
            "timestamp,Battery voltage,Battery current,Main voltage,Main current,SoC",
            lambda r: (
                f"{r.time:%Y-%m-%dT%H:%M:%SZ},14.1,{5 + r.elapsed_s % 7},{r.voltage_v},{r.current_a},{r.soc}"
            ),
            CAR,
        ),
        CAR,
        {},
    ),
    "OVMS metrics after a prefix": Sample(
        log_text("", ovms_metrics, CAR),
        CAR,
        {"temperature_c": 21, "odometer_km": 1000, "cell_voltage_v": CAR_CELLS},
    ),
    "InfluxDB": Sample(
        log_text(
            "#group,false,false,false,false,true,true\n#datatype,string,long,dateTime:RFC3339,double,string,string\n"
            "#default,_result,,,,,\n,result,table,_time,_value,_field,_measurement",
            lambda r: "\n".join(
                f",,0,{r.time:%Y-%m-%dT%H:%M:%SZ},{value},{name},bms"
                for name, value in {"current": r.current_a, "voltage": r.voltage_v, "soc": r.soc}.items()
            ),
            HOME_BATTERY,
        ),
        HOME_BATTERY,
        {},
    ),
    "nested JSON Lines": Sample(
        log_text("", lambda r: json.dumps(nested_record(r)), HOME_BATTERY),
        HOME_BATTERY,
        {"cell_voltage_v": HOME_CELLS},
    ),
    "a JSON document": Sample(
        json.dumps({"code": 0, "data": {"records": list(map(nested_record, HOME_BATTERY))}}, indent=2),
        HOME_BATTERY,
        {"cell_voltage_v": HOME_CELLS},
    ),
    "columns that are aligned with spaces": Sample(
        log_text(
            "Date and time        Pack volts  Pack amps  SOC",
            lambda r: f"{r.time:{LOCAL_TIME}}  {r.voltage_v:10}  {r.current_a:9}  {r.soc}",
            CAR,
        ),
        CAR,
        {},
    ),
    "a serial monitor": Sample(
        log_text(
            "booting...",
            lambda r: (
                f"{r.time:%H:%M:%S}.000 -> Voltage: {r.voltage_v} V, Current: {r.current_a} A, SOC: {r.soc}%"
            ),
            HOME_BATTERY,
        ),
        HOME_BATTERY,
        {},
        name="bms_20240531.log",
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("logger", SAMPLES)
def test_a_loggers_layout_is_read_whole_and_nothing_else_is_taken_for_a_signal(fleet, tmp_path, logger):
    sample = SAMPLES[logger]
    path = tmp_path / sample.name
    path.write_text(sample.text, sample.encoding)
    report = fleet.import_files(path, vehicle="v")

    telemetry = fleet.telemetry("v")
    assert_is_stored(telemetry, sample.rows)
    assert set(telemetry.data_vars) == {"current_a", "voltage_v", "bms_soc", *sample.first_values}
    for signal, expected in sample.first_values.items():
        first = telemetry[signal].values[0]
        assert ((len(first), first[0]) if np.ndim(first) else first) == pytest.approx(expected), signal
    assert (report.unreadable, report.warnings) == (0, [])
