"""The identity of a sensor's wiring. Learning is kept by it, so an undone change costs nothing."""

from collections import Counter
from collections.abc import Mapping, Sequence

from lgcn_runtime.storage.contents import Channel
from lgcn_runtime.tables.names import same_unit


def identify(
    known: tuple[Channel, ...], wired: Mapping[str, Channel]
) -> tuple[tuple[Channel, ...], dict[str, str], list[str]]:
    """The known channels with any new ones, each input's channel name, and the rewired inputs."""
    channels, places, rewired = list(known), {}, []
    for name, channel in wired.items():
        own = [place for place, other in enumerate(channels) if other.input == name]
        place = next((place for place in own if _same(channels[place], channel)), len(channels))
        if place == len(channels):
            rewired += [name] if own else []
            channels.append(channel)
        channels[place] = channel._replace(unit=channel.unit or channels[place].unit)
        places[name] = place
    names = list(named(channels))
    return tuple(channels), {name: names[place] for name, place in places.items()}, rewired


def named(channels: Sequence[Channel]) -> dict[str, Channel]:
    """An input's first channel has the input's own name, and later ones a number with it."""
    names, counts = {}, Counter[str]()
    for channel in channels:
        earlier = counts[channel.input]
        names[f"{channel.input}\0{earlier}" if earlier else channel.input] = channel
        counts[channel.input] += 1
    return names


def _same(old: Channel, new: Channel) -> bool:
    """To state a unit, or to stop stating it, changes no number."""
    units_agree = not (old.unit and new.unit) or same_unit(old.unit, new.unit)
    return old.tag == new.tag and old.source in ("", new.source) and units_agree
