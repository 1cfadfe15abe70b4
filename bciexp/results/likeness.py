# SHIM
# ruff: noqa
from bciexp.results.traits import _MOST_GROUPS as _MOST_GROUPS
from bciexp.results.traits import _TARGET_USE_PHRASES as _TARGET_USE_PHRASES
from bciexp.results.traits import _TRAIT_NAMES as _TRAIT_NAMES
from bciexp.results.traits import _best_of_each_family as _best_of_each_family
from bciexp.results.traits import _lead_clause as _lead_clause
from bciexp.results.traits import _trait_phrase as _trait_phrase
from bciexp.results.traits import _without_windows as _without_windows
from bciexp.results.traits import by_window_length as by_window_length
from bciexp.results.traits import like_for_like_sentences as like_for_like_sentences
from bciexp.results.traits import unlikeness_clause as unlikeness_clause
from bciexp.results.traits import varying_traits as varying_traits
