import struct

from hypothesis import given
from hypothesis import strategies as st
from pymodbus.client.mixin import ModbusClientMixin as Pymodbus

from vvcd.field.group.registers import GroupMap, Order
from vvcd.field.modbus.registers import HOLDING, INPUT, Block, Cell, encode, parse_request

TYPES = {
    "h": (Pymodbus.DATATYPE.INT16, st.integers(-(2**15), 2**15 - 1)),
    "H": (Pymodbus.DATATYPE.UINT16, st.integers(0, 2**16 - 1)),
    "i": (Pymodbus.DATATYPE.INT32, st.integers(-(2**31), 2**31 - 1)),
    "I": (Pymodbus.DATATYPE.UINT32, st.integers(0, 2**32 - 1)),
    "f": (Pymodbus.DATATYPE.FLOAT32, st.floats(width=32, allow_nan=False)),
}
numbers = st.one_of([st.tuples(st.just(code), values) for code, (_, values) in TYPES.items()])


def registers_of(code, value, low_first):
    return Pymodbus.convert_to_registers(value, TYPES[code][0], "little" if low_first else "big")


@given(numbers, st.booleans())
def test_encoding_agrees_with_pymodbus(number, low_first):
    words = registers_of(*number, low_first)
    assert encode(*number, low_first) == struct.pack(f">{len(words)}H", *words)


@given(
    st.lists(
        st.tuples(numbers, st.integers(0, 70), st.sampled_from([HOLDING, INPUT])),
        min_size=1,
        max_size=12,
    ),
    st.integers(2, 125),
    st.integers(0, 125),
    st.booleans(),
    st.randoms(use_true_random=False),
)
def test_a_block_reads_any_layout_within_its_limits(layout, max_read, max_skip, low_first, random):
    memory, wanted, at = {}, [], 0
    for (code, value), gap, table in layout:
        wanted.append((Cell(at + gap, code, table), value))
        for address, word in enumerate(registers_of(code, value, low_first), at + gap):
            memory[table, address], at = word, address + 1
    wanted.append(wanted[0])
    random.shuffle(wanted)
    block, replies = Block([cell for cell, _ in wanted], max_read, max_skip, low_first), b""
    for read in block.reads:
        table, first, count = struct.unpack(">BHH", read.request)
        places = [(table, address) for address in range(first, first + count)]
        skipped = "".join(" " if place in memory else "x" for place in places).split()
        assert count <= max_read and all(len(run) <= max_skip for run in skipped)
        replies += read.reply_head + struct.pack(f">{count}H", *(memory.get(p, 7) for p in places))
    assert list(block.decode(replies)) == [value for _, value in wanted]


@given(st.sampled_from([1, 3, 5, 6, 16, 43]), st.binary(max_size=12))
def test_a_request_is_whole_or_refused(function, body):
    request = parse_request(bytes([function]) + body)
    assert request is None or len(request.data) == 2 * request.size * (function in (5, 6, 16))


@given(st.lists(st.sampled_from("sr-"), min_size=1, max_size=900), st.integers(-9999, 9999))
def test_an_order_survives_its_registers_and_fits_one_write(roles, total_kvar):
    names = [f"pv{n}" for n in range(len(roles))]
    chosen = ([n for n, role in zip(names, roles, strict=True) if role == r] for r in "sr")
    order = Order(7, total_kvar, 600, *chosen)
    data = GroupMap(names).pack_order(order)
    assert GroupMap(names).unpack_order(data) == order and len(data) <= 2 * 123
    assert GroupMap(["other", *names[1:]]).unpack_order(data) is None
