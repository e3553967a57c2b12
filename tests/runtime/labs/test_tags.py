from lgcn_runtime.base.records import Quality, Reading
from lgcn_runtime.field.tags import OpcUaTag, parse_node
from lgcn_runtime.labs.config import LabTags
from lgcn_runtime.labs.tags import LabTagWatch

GONE = None


def results(shown, known=(), *, dated=False, min_interval=0.0, window=0.0):
    """`shown` has what the tags read, 10 s apart. Gives each result's sample time and value."""
    config = LabTags("value", "time" if dated else None, 1800.0, min_interval, window)
    watch = LabTagWatch("PS", config, 10.0, lambda time: time in known)
    found = []
    for n, values in enumerate(shown):
        values = values if dated else [values]
        readings = [Reading(quality=Quality.BAD) if v is GONE else Reading(v) for v in values]
        found += watch.update(10_000.0 + 10 * n, 10.0 * n, readings)
    return [(result.time, result.value) for result in found]


def test_a_change_is_dated_by_the_delay_and_the_first_reading_has_no_known_age():
    assert results([57.0, 57.0, 58.2, 58.2, GONE, 58.2]) == [(8220, 58.2)]


def test_a_change_during_a_long_outage_cannot_be_dated():
    assert results([57.0, *[GONE] * 40, 58.0, 59.0]) == [(8620, 59.0)]


def test_a_second_entry_within_the_window_is_a_correction():
    found = results([57.0, 52.8, 58.2, 58.2, 58.2, 60.0], window=35.0)
    assert found == [(8210, 52.8), (8210, 58.2), (8250, 60.0)]


def test_an_analyser_that_changes_at_every_scan_is_thinned():
    found = results([float(n) for n in range(14)], min_interval=60.0)
    assert found == [(8210, 1.0), (8270, 7.0), (8330, 13.0)]


def test_with_a_sample_time_an_equal_value_is_a_new_result():
    shown = [(0.0, 0.0), (58.0, 100.0), (58.0, 100.0), (58.0, 200.0)]
    assert results(shown, dated=True) == [(100, 58.0), (200, 58.0)]


def test_what_was_known_before_a_restart_is_not_sent_again():
    assert results([(58.0, 100.0), (59.0, 200.0)], known={100.0}, dated=True) == [(200, 59.0)]


def test_a_value_typed_before_its_time_does_not_stay_as_a_correction():
    found = results([(58.0, 100.0), (6.0, 100.0), (61.0, 100.0), (61.0, 200.0)], dated=True)
    assert dict(found) == {100: 58.0, 200: 61.0}


def test_a_known_result_is_not_new_because_a_servers_clock_is_measured_anew():
    config = LabTags("value", OpcUaTag(source="dcs", node=parse_node("s=Time")), 0.0, 0.0, 0.0)
    for known, count in ((1.8e9 + 1.25, 0), (1.8e9 - 59.75, 1)):
        watch = LabTagWatch("PS", config, 10.0, lambda time, known=known: time == known)
        assert len(watch.update(1.9e9, 0.0, [Reading(58.0), Reading(1.8e9 + 0.25)])) == count
