# SHIM
# ruff: noqa
from bciexp.data.channel_choice import with_bad_channels_handled as with_bad_channels_handled

MARKED = "marked as bad"


def without_bad_channels(recording, bad, options, file):  # type: ignore
    marked = [name for name in bad if bad[name] == MARKED]
    return with_bad_channels_handled(
        recording,
        options,
        file,
        marked=marked,
        jumping=[name for name in bad if name not in marked],
    )
