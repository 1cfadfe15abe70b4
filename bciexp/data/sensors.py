# SHIM
# ruff: noqa
from bciexp.data.signal_kinds import Sensor as Sensor
from bciexp.data.signal_kinds import live_sensors as live_sensors
from bciexp.data.signal_kinds import sensor_kind as sensor_kind
from bciexp.data.signal_kinds import sensor_name as sensor_name
