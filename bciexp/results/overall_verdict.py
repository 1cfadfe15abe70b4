"""What an experiment on several datasets shows over all of them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from bciexp.errors import counted, joined
from bciexp.evaluation.metrics import WORDS
from bciexp.evaluation.statistics import ALPHA
from bciexp.results.across_datasets import AcrossDatasets
from bciexp.results.likeness import unlikeness, varying_traits
from bciexp.results.shortcuts import harmless_cue
from bciexp.results.verdict import (
    NEEDS_SEEDS,
    NO_LEAK,
    UNKNOWN_ORDER,
    Verdict,
    lead_headline,
    score_headline,
    tally,
)
from bciexp.results.wording import score_text


@dataclass(frozen=True, eq=False)
class OverallVerdict:
    """
    Attributes
    ----------
    verdicts : each dataset's, by its name
    """

    across: AcrossDatasets
    verdicts: Mapping[str, Verdict]

    def paragraphs(self) -> list[str]:
        """The first is one sentence. Each dataset's own first sentence comes last."""
        each = [f"On {name}: {own.paragraphs()[0]}" for name, own in self.verdicts.items()]
        if any(own.shuffled for own in self.verdicts.values()):
            return [self._leak_check(), *each]
        if not self.across.ranked:
            return ["No pipeline decodes every dataset, so none leads over all of them.", *each]
        doubted = [name for name, own in self.verdicts.items() if own.has_unknown_order]
        parts = [
            [f"On {joined(doubted)}: {UNKNOWN_ORDER}"] if doubted else [],
            [self._headline()],
            [self._leader_score(), *self._lead_sentences()],
            self._caveats(),
        ]
        return [*(" ".join(sentences) for sentences in parts if sentences), *each]

    @property
    def _leader(self) -> str:
        return self.across.ranked[0]

    def _headline(self) -> str:
        across, leader = self.across, self._leader
        over = f"Over {counted(len(across.scored), 'dataset')}, "
        claims = {name: self.verdicts[name].shortcut(leader) for name in across.scored}
        shortcut = next((f"On {name}, {text}" for name, text in claims.items() if text), "")
        if len(across.ranked) == 1:
            score = score_text(across.ranking["mean"][0], across.metric)
            return score_headline(leader, score, shortcut, over=over)
        pair = across.pair(leader, across.ranked[1])
        return lead_headline(pair, shortcut, self._unlikeness(), over=over)

    def _unlikeness(self) -> str:
        """Runs of several launches may be alike on one dataset, and not on another."""
        traits = {
            dataset: [self.verdicts[dataset].traits[name] for name in self.across.ranked]
            for dataset in self.across.scored
        }
        texts = {dataset: unlikeness(own) for dataset, own in traits.items()}
        worst = max(texts, key=lambda name: (len(varying_traits(traits[name][:2])), texts[name]))
        return texts[worst] if len(set(texts.values())) == 1 else f"on {worst}, {texts[worst]}"

    def _leader_score(self) -> str:
        across, leader, metric = self.across, self._leader, self.across.metric
        scores = joined(
            f"{score_text(across.means.loc[leader, name], metric)} on {name}"
            for name in across.scored
        )
        level = f"The {WORDS[metric]} of {leader} is {scores}."
        if doubtful := [
            name for name, own in across.scored.items() if not own.beats_chance(leader)
        ]:
            level += f" On {joined(doubtful)} that is not clearly above chance."
        if len(across.ranked) > 1:
            ranks = across.ranking.set_index("pipeline")["mean_rank"].dropna()
            level += f" Its mean rank among {len(ranks)} pipelines is {ranks[leader]:.1f}"
            is_best = ranks[leader] <= ranks.min() + 1e-9
            level += "." if is_best else f", and that of {ranks.idxmin()} is {ranks.min():.1f}."
        return level

    def _lead_sentences(self) -> list[str]:
        across, leader = self.across, self._leader
        if not (rivals := across.ranked[1:]):
            return []
        pairs = {name: across.pair(leader, name) for name in rivals}
        pair, each = pairs[rivals[0]], across.within(leader, rivals[0])
        if math.isnan(pair["p"]) and not pair["one_seed"]:
            return []
        sentences = [tally(pair, "subjects")]
        if pair["favours"] == rivals[0] and pair["p_holm"] < ALPHA:
            sentences.append(f"That p speaks for {rivals[0]}, against the mean.")
        if (untested := list(each.index[each["p"].isna()])) and not pair["one_seed"]:
            sentences.append(f"The p leaves out {joined(untested)}, where no test can be made.")
        if behind := list(each.index[each["difference"] < -1e-9]):
            sentences.append(f"On {joined(behind)}, {rivals[0]} is the better of the two.")
        if len(rivals) > 1:
            beaten = joined((name for name in rivals if pairs[name]["clear"]), 6)
            sentences.append(f"It clearly beats {beaten or 'none of the other pipelines'}.")
        if any(own["one_seed"] for own in pairs.values()):
            sentences.append(NEEDS_SEEDS)
        return [*sentences, "The tests are of these datasets' subjects, and say nothing of others."]

    def _caveats(self) -> list[str]:
        across, sentences = self.across, []
        traits = [self.verdicts[name].traits[self._leader] for name in across.scored]
        if using := [own for own in traits if own["uses_unlabelled_test"]]:
            which = "earlier unlabelled" if all(own["causal"] for own in using) else "unlabelled"
            sentences.append(f"{self._leader} uses the test subject's {which} trials.")
        others = [name for name in across.means.index if name not in across.ranked]
        if partial := [name for name in others if name not in across.blind]:
            sentences.append(f"Not ranked, for having no score on some dataset: {joined(partial)}.")
        if blind := [name for name in others if name in across.blind]:
            sentences.append(f"Not ranked, for hardly telling the classes apart: {joined(blind)}.")
        if unscored := [name for name in across.parts if name not in across.scored]:
            sentences.append(f"No pipeline has a score on {joined(unscored)}, which is left out.")
        for name, own in self.verdicts.items():
            if cue := harmless_cue(own.controls, own.reliance):
                sentences.append(f"On {name}, the {cue}.")
        return sentences

    def _leak_check(self) -> str:
        scored = self.across.scored.items()
        if leaking := [name for name, own in scored if any(map(own.beats_chance, own.units))]:
            return f"With shuffled labels, chance is beaten on {joined(leaking)}: look for a leak."
        return NO_LEAK
