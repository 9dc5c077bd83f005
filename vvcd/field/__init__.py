"""Modbus: links, register maps and one driver for each kind of device."""
