"""The identity of a sensor's wiring. Learning is kept by it, so an undone change costs nothing."""

from collections.abc import Mapping

from lgcn_runtime.storage.contents import Channel
from lgcn_runtime.tables.names import same_unit


def identify(
    known: tuple[Channel, ...], wired: Mapping[str, Channel]
) -> tuple[tuple[Channel, ...], dict[str, str], list[str]]:
    """The known channels with any new ones, each input's channel name, and the rewired inputs."""
    channels, names, rewired = list(known), {}, []
    for name, channel in wired.items():
        own = [place for place, other in enumerate(channels) if other.input == name]
        place = next((place for place in own if _same(channels[place], channel)), len(channels))
        if place == len(channels):
            rewired += [name] if own else []
            own.append(place)
            channels.append(channel)
        channels[place] = channel._replace(unit=channel.unit or channels[place].unit)
        names[name] = f"{name}\0{own.index(place)}" if place != own[0] else name
    return tuple(channels), names, rewired


def _same(old: Channel, new: Channel) -> bool:
    """To state a unit, or to stop stating it, changes no number."""
    units_agree = not (old.unit and new.unit) or same_unit(old.unit, new.unit)
    return old.tag == new.tag and old.source in ("", new.source) and units_agree
