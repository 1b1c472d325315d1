"""The words by which loggers name their columns, in English, German and Chinese.

Each pattern is searched for in a name that has been put into lower case and split into words. A long stem
may match inside a word, because names such as `sumvoltage` and `Batteriestrom` run their words together.
"""

import re


def _any_of(*alternatives: str) -> re.Pattern[str]:
    """Build a pattern from alternatives that are separated by spaces. In them, `_` stands for a space."""
    return re.compile("|".join(" ".join(alternatives).split()).replace("_", " "))


PHRASES = {
    # The metrics of the Open Vehicle Monitoring System, such as v.b.voltage.
    r"\bv b 12 v\b": "aux",
    r"\bv b [cp]\b": "battery cell",
    r"\bv b\b": "battery",
    r"\bv p\b": "",
    r"\bv [cegimt] (?=[a-z\d])": "accessory ",
    # Phrases whose words would mislead one at a time.
    r"\bhigh ?voltage (?=bat|pack|curr|volt|sys|bus)|hochvolt|高压": "hv ",
    r"\blow ?voltage (?=bat|sys|bus)|低压": "aux ",
    r"\breal ?time\b|实时|当前|\b(charge|vehicle) state (?=[a-z])|^sensor\b|\bpowertrain\b": "",
    r"\b(dis)?charge (dis)?charge\b|充放电": "",
    r"\bcurrent (?=time|date)": "",
    r"\b(low|high) range\b": "channel",
}
"""What is replaced in a name before its words are looked up."""

QUANTITIES = {
    "insulation": _any_of(r"insul[a-z]* isolat[a-z]* isltn \br_?iso\b 绝缘"),
    "soc": _any_of(
        r"(?<!as)soc(?!k) state_?of_?charge lade(zu)?stand akkustand 荷电 电量",
        r"batt(ery)?_?(level|percent(age)?|charge$|remaining$) charge_level remaining_life",
    ),
    "odometer": _any_of(
        r"odo(meter)? mile?age total_?mile total_distance", r"kilometerstand km_stand laufleistung 里程"
    ),
    "temperature": _any_of(
        r"(?<!at)temp(erature?)?s? (?<=cell|.max|.min)tem\b \btmp\b thermistor \bntc\b",
        r"\bt(?=(min|max|avg|batt?|cell)\b) 温度 溫度",
    ),
    "voltage": _any_of(
        r"volt(age)?s? (?<![a-z]e)vol\b spannung(en)? 电压 電壓 总压",
        r"\b[uv](?=(batt?|pack|cell|min|max|tot)\b) (?<=batt|pack|cell)[uv]\b \becell\b \bewe\b",
    ),
    "current": _any_of(
        r"current \bcurr?\b curr\b crnt \bamp(s|eres?|erage)?\b strom(stärke)? 电流 電流",
        r"\bi(?=(batt?|pack)\b) (?<=batt|pack)i\b",
    ),
}
"""The first that matches is the column's, since in `CurrentVoltage` "current" only means "present"."""

SYMBOLS = {
    "temperature": _any_of(r"\bt\b"),
    "current": _any_of(r"\bi\b"),
    "voltage": _any_of(r"\b[uv]\b"),
}
"""These count only in a name that has none of the words above."""

BATTERY = _any_of(r"batt(ery|erie)? \b[uvi]?bat\b akku bms \bess\b \bbank\b monitor shunt 电池 電池")
PACK = _any_of(r"pack \bhvb?\b traction hybrid total \btot\b \bsum(med)? gesamt 总 總 动力 组")
CELL = _any_of(r"cells? zellen zelle? brick \bcp\b \bcv\b 单体 电芯 单节 單體")
PROBE = _any_of(r"probe module? sensor f[üu]hler 探针 模组")

MAXIMUM = _any_of(r"max(imum|imal)? \bhigh(est)?\b \bhi\b h[öo]chste? 最高 最大")
MINIMUM = _any_of(r"(?<!ter)(?<!no)min(?!ute|us|g)(imum|imal)? \blow(est)?\b \blo\b niedrigste? 最低 最小")
AVERAGE = _any_of(r"average \bav[eg]\b \bmean\b mittel(wert)? 平均")

CHARGE = _any_of(r"(?<!dis)charg(e|ing) \bchg\b (?<!ent)lade 充电")
DISCHARGE = _any_of(r"discharg(e|ing) \bdsg\b \bdischg\b entlade 放电")

UNPROCESSED = _any_of(r"\braw\b \breal\b \btrue\b actual absolute \binst(ant(aneous)?)?\b 真实")
PROCESSED = _any_of(r"display(ed)? \bdisp\b usable \buser\b \bui\b dash expected filtered anzeige 显示 仪表")
NEUTRAL = _any_of(
    r"\bdc\b \bof\b \bthe\b value level \bveh(icle)? data system resistance list",
    "值 列表 电阻 剩余 累[计积] 行驶",
)

INDEX = _any_of(r"index indx \bidx\b \bids?\b \bn[or]\b \bnum(ber)? position location \bcode\b 号 位置")
"""Such a column says which cell is meant, and holds no reading of it."""

OTHER_QUANTITY = _any_of(
    r"power \bpwr\b energy capacit \bk?wh?\b \bm?ah\b amp_?hours? speed \brpm\b range impedance",
    r"\bsoh\b health",
    r"(?<!life)time date status state$ flag alarm fault error warn count \bsign\b valid \bmode\b type",
    r"leistung energie kapazit reichweite zeit",
    "功率 能量 容量 状态 报警 告警 故障 个数 总数 数量 时间 续驶 续航 剩余里程 标志 等级 有效",
)
RESISTANCE = _any_of(r"resist \bres\b \bir\b ohm widerstand 电阻 内阻")

NOT_A_READING = _any_of(
    r"limit \blim\b \b[cd][cv]l\b target request \breq\b \bset(ting|point)?\b avail allow rated",
    r"nominal design threshold cut_?off protect pilot offset \bref(erence)?\b thermostat \bopen\b \bocv\b",
    r"diff delta spread dev(iation)?\b imbalance \bgrad(ient)?\b \bmid(point)?\b cumulative \btrip\b since",
    r"\bstart\b \bend\b soll grenz 差 限 允许 需求 请求 额定 目标 设定 保护 小计",
)
"""Limits, settings and figures that are worked out from readings."""

OTHER_PART = _any_of(
    r"aux accessory \b(12|24)_?v(olts?)?\b \blvb?\b starter bordnetz control_module adapter dc_?dc",
    r"motor \bmg_?[ab12]\b engine generator stator rotor transmission gearbox brake \bfuel lambda \bo_2\b",
    r"heat \bptc\b compressor hvac climate cabin interior inside outside ambient outdoor",
    r"exterior environment \benv\b chamber \boat\b \bair\b intake coolant water",
    r"\boil\b inlet outlet t[iy]re \bfan\b pump driver passenger",
    r"\bmos \bfet\b \bpcb\b board \bcpu\b chip internal power_tube supply phone android",
    r"\bgps\b balanc \bbal\b bypass shunt_?temp mains \bgrid\b \bac\b evse plug phase \bl_[123]\b wallbox",
    "contactor leak precharge",
    r"au(ss|ß)en umgebung innen kühl heiz netz",
    "电机 控制器 发动机 燃料 环境 车内 车外 室 空调 水 加热 均衡 交流 辅助 充电桩 枪",
)
"""Things beside the traction battery that have a voltage, a current or a temperature of their own."""

OTHER_DEVICE = _any_of(
    r"charger \bobc\b inverter solar \bpv\b panel mppt \bobd \becu\b device \bload\b input output",
    "ladegerät wechselrichter 充电机 逆变 光伏 输入 输出",
)
"""Devices that have readings of their own, but may also report the battery's: `Inverter battery voltage`."""

TIME = _any_of(
    r"time date stamp epoch unix \butc\b \bts\b \bt\b \bsec(ond)?s?\b millis \bms\b elapsed clock",
    r"_at$ last_(changed|updated) zeit datum 时间 時間 日期 时刻",
)
ARRIVAL_TIME = _any_of(r"receiv server upload insert import export 接收 入库 上传 服务器 创建")
"""When a row arrived somewhere, which for one that was sent again is long after it was measured."""
SATELLITE_TIME = _any_of(r"\bgps\b gnss")
"""The time of the last fix, which stands still in a tunnel."""
DURATION = _any_of(
    r"remain \bto_(full|go|empty)\b \bstep\b cycle \btrip\b schedul since interval duration zone 剩余 时长"
)
DAY_NUMBER = _any_of(r"^day(_?(num(ber)?|no))?$")
VEHICLE = _any_of(
    r"^(veh(icle)?|bus|car|truck|asset)_?(id|no|name|number)?$ ^unit_?(id|no|number)$",
    r"^vin(_?(code|no|码|号))?$ \bvin$",
    r"^(licen[cs]e_|number_)?plate$ ^fahrzeug(_?(id|nr|nummer))?$ ^kennzeichen$",
    r"^车(牌号?|架号|辆(编号|_?vin码?|_?id)?)$",
)

LONG_NAME = _any_of(
    r"^(pid|name|entity(_id)?|signal|metric|key|param(eter)?|topic)(_?(name|id))?$",
    r"^(field|variable|sensor|path|tag|item|channel)(_?(name|id))?$",
    r"^(measurement|messgr(ö|oe)(ss|ß)e|bezeichnung)$",
    r"^((信号|参数|指标|数据项|测点)?(名称?)?)$",
)
LONG_VALUE = _any_of(
    r"^((signal|metric|sensor)_?)?(value|val|state|reading)$ ^(mess)?wert$ ^(信号|参数|指标|数据?)?值$"
)
LONG_UNIT = _any_of(r"^(units?|unit_of_measure(ment)?|uom|einheit|单位)$")
