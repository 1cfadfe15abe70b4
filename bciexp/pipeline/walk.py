"""The one walk that fits a pipeline and applies it: in a fold, and in a saved model."""

from dataclasses import dataclass, field, replace
from functools import partial

import pandas as pd

from bciexp.data.recording import Subject
from bciexp.dsp import Array
from bciexp.errors import listing
from bciexp.events import within
from bciexp.pipeline.adaptation import adapter_of
from bciexp.pipeline.block import NOTHING_FOUND, Block, Findings, gather, side_by_side
from bciexp.pipeline.calls import Batch, Call
from bciexp.pipeline.causality import adapt_in_time_order, one_by_one
from bciexp.pipeline.context import clock
from bciexp.pipeline.cutting import cut_trials
from bciexp.pipeline.fitted import FittedPipeline
from bciexp.pipeline.layouts import layout_after, rate_notes
from bciexp.pipeline.memo import Memo
from bciexp.pipeline.mirroring import with_images_last, without_unlabelled_images
from bciexp.pipeline.prediction import (
    ClassifierCall,
    Prediction,
    labels_and_scores,
    stacking_features,
    vote,
)
from bciexp.pipeline.probes import probe_batch, require_trial_scope
from bciexp.pipeline.rows import Rows, Training
from bciexp.pipeline.tree import Pipeline

# A label can stay the same by luck where a number cannot, so a classifier gets more probes.
_TRANSFORMER_PROBES, _CLASSIFIER_PROBES = 3, 8


@dataclass(frozen=True)
class Walk:
    """Scopes are enforced here: each step is called on the trials that it declares, and no others.

    Attributes
    ----------
    seed : for label-free steps. Fitted ones get that of their training.
    checks_scopes : whether to test what label-free steps that are not ours declare
    is_outer : whether this is a fold that is scored, whose fitted steps are probed as well
    streams : whether a causal pipeline's references keep the test trials, for those of later calls
    is_settled : whether references are applied as they are, so that no test trial moves them
    """

    seed: int
    memo: Memo = field(default_factory=Memo)
    checks_scopes: bool = False
    is_outer: bool = False
    streams: bool = False
    is_settled: bool = False

    def fit(self, pipeline: Pipeline, training: Training) -> FittedPipeline:
        compute = partial(self._fit, pipeline, training)
        fitted = self.memo.fitted(pipeline, training, compute) if self.is_outer else compute()
        return fitted if fitted.pipeline is pipeline else replace(fitted, pipeline=pipeline)

    def predict(self, fitted: FittedPipeline, rows: Rows, *, scores: bool = True) -> Prediction:
        """With ``scores=False``, class scores are made only where the labels need them."""
        pipeline, source = fitted.pipeline, rows.source
        if pipeline.join == "vote":
            names = [member.name for member in pipeline.branches]
            return vote(names, [self.predict(own, rows) for own in fitted.branches], source.layout)
        last = len(pipeline.steps) - 1
        block = self.transform(fitted, last, rows)
        call = ClassifierCall(
            pipeline.steps[last],
            fitted.estimators[last],
            block.layout,
            source.classes,
            fitted.trained,
            with_scores=scores or block.n_segments > 1,
            scoring_s=[],
        )
        findings = self._probe(fitted, last, call, block, _CLASSIFIER_PROBES)
        call.scoring_s.clear()
        start = clock()
        parts = map(block.take, rows.each_subject()) if call.recipe.adapts else [block]
        outputs = (replace(b, data=self._output(fitted, last, call, b, findings)) for b in parts)
        output = gather(outputs, rows).data
        seconds = clock() - start - sum(call.scoring_s)
        return Prediction(
            *labels_and_scores(output, block, fitted.trained),
            has_probabilities=call.with_scores and call.scoring_method() == "predict_proba",
            fit_s=fitted.fit_s,
            predict_s=block.seconds + seconds,
            channels=block.layout.electrodes,
            n_train=fitted.n_train,
            findings=block.findings | findings,
        )

    def calibrate(
        self, fitted: FittedPipeline, rows: Rows, session: str | None = None
    ) -> FittedPipeline:
        """With a reference from these trials, of one person, for each step that adapts.

        ``session`` is that of `FittedPipeline`.
        """
        calibrated = fitted.uncalibrated(session)
        replace(self, is_outer=False).predict(calibrated, replace(rows, role="calibration"))
        return calibrated

    def transform(self, fitted: FittedPipeline, n: int, rows: Rows) -> Block:
        """Some trials after the first n steps."""
        pipeline = fitted.pipeline
        # What makes a reference or depends on one is this pipeline's alone, and not for the memo.
        is_personal = self.streams or rows.role == "calibration" or fitted.session is not None
        n_shared = pipeline.n_unadapted if is_personal else pipeline.n_label_free
        if not pipeline.branches and n <= n_shared:
            parts = (self._label_free(fitted, n, *part) for part in rows.by_subject())
            return without_unlabelled_images(self.memo.gather(parts, rows), fitted.trained)

        def compute() -> Block:
            if n:
                after = self._step(fitted, n - 1, self.transform(fitted, n - 1, rows))
                return without_unlabelled_images(after, fitted.trained)
            if pipeline.join == "stack":
                return side_by_side([self._scores(own, fitted, rows) for own in fitted.branches])
            return side_by_side(
                [self.transform(own, len(own.pipeline.steps), rows) for own in fitted.branches]
            )

        key = pipeline.keys[n], fitted.key, rows.key, rows.role, self.is_outer
        return compute() if is_personal else self.memo.in_fold(key, compute)

    def go_on(self, chain: Pipeline, n: int, block: Block) -> Block:
        """A block that has had a chain's first n steps, after its other label-free ones."""
        for index in range(n, chain.n_label_free):
            block = self._step(FittedPipeline(chain), index, block)
        return block

    def fit_transform(
        self, pipeline: Pipeline, n: int, training: Training
    ) -> tuple[FittedPipeline, Block]:
        """The first n steps fitted, and the training trials after them."""
        if not pipeline.branches and n <= pipeline.n_label_free:
            fitted = FittedPipeline(pipeline, key=training.key, trained=training.classes)
            return fitted, self.transform(fitted, n, training.rows)
        compute = partial(self._fit_step, n=n) if n else self._fit_branches
        key = pipeline.keys[n], training.key
        fitted, block = self.memo.in_fold(key, partial(compute, pipeline, training))
        return replace(fitted, pipeline=pipeline), block

    def fit_on_all(self, pipeline: Pipeline, training: Training) -> FittedPipeline:
        """A pipeline that is no vote, on trials of which none is to be rejected."""
        last = len(pipeline.steps) - 1
        fitted, block = self.fit_transform(pipeline, last, training)
        call = self._new_call(pipeline, last, block, training.seed)
        start = clock()
        call.fit(block, training)
        seconds = clock() - start
        return replace(
            fitted,
            estimators={**fitted.estimators, last: call.estimator},
            fit_s=block.seconds + seconds,
            n_train=len(training.rows),
        )

    def _fit(self, pipeline: Pipeline, training: Training) -> FittedPipeline:
        if pipeline.join != "vote":
            return self.fit_on_all(pipeline, self.without_rejected(pipeline, training))
        members = tuple(self._fit_named(member, training) for member in pipeline.branches)
        fit_s, n_train = sum(m.fit_s for m in members), max(m.n_train for m in members)
        return FittedPipeline(pipeline, branches=members, fit_s=fit_s, n_train=n_train)

    def _fit_named(self, member: Pipeline, training: Training) -> FittedPipeline:
        with within(member=member.name):
            return self.fit(member, training)

    def _fit_step(
        self, pipeline: Pipeline, training: Training, n: int
    ) -> tuple[FittedPipeline, Block]:
        fitted, block = self.fit_transform(pipeline, n - 1, training)
        if pipeline.steps[n - 1].scope != "fitted":
            after = self._step(fitted, n - 1, block)
            return fitted, without_unlabelled_images(after, fitted.trained)
        call = self._new_call(pipeline, n - 1, block, training.seed)
        start = clock()
        block = _after(call, block, call.fit_transform(block, training), start)
        return replace(fitted, estimators={**fitted.estimators, n - 1: call.estimator}), block

    def _fit_branches(self, pipeline: Pipeline, training: Training) -> tuple[FittedPipeline, Block]:
        fitted = FittedPipeline(pipeline, key=training.key, trained=training.classes)
        if pipeline.join == "union":
            parts = [self.fit_transform(b, len(b.steps), training) for b in pipeline.branches]
        else:
            parts = [self._fit_member(b, fitted, training) for b in pipeline.branches]
        branches, blocks = zip(*parts, strict=True)
        return replace(fitted, branches=branches), side_by_side(blocks)

    def _fit_member(
        self, member: Pipeline, stack: FittedPipeline, training: Training
    ) -> tuple[FittedPipeline, Block]:
        """A stack learns from scores that each member gave to trials it was not fitted on."""
        inner, n_folds = replace(self, is_outer=False), stack.pipeline.folds
        assert n_folds is not None

        def held_out_scores() -> Block:
            blocks = []
            for train, test in training.inner_folds(training.rows.index, n_folds):
                with within(aside=True):
                    own = inner.fit(member, training.only(train))
                block = inner._scores(own, stack, Rows(training.rows.source, test, "test"))
                blocks.append(replace(block, seconds=block.seconds + own.fit_s))
            return gather(blocks, training.rows)

        block = self.memo.in_fold(("held out", member.key, n_folds, training.key), held_out_scores)
        fitted = self._fit_named(member, training)
        return fitted, replace(block, seconds=block.seconds + fitted.fit_s)

    def _scores(self, member: FittedPipeline, stack: FittedPipeline, rows: Rows) -> Block:
        found, source = self.predict(member, rows), rows.source
        columns = [source.classes.index(name) for name in stack.trained]
        layout = replace(source.layout, kind="features", channels=found.channels)
        return Block(
            stacking_features(found, columns), layout, rows, found.predict_s, found.findings
        )

    def _label_free(self, fitted: FittedPipeline, n: int, subject: Subject, rows: Rows) -> Block:
        """Some of one subject's trials after a chain's first n steps, none of which is fitted."""
        chain, source = fitted.pipeline, rows.source
        if n <= chain.n_split_free and len(rows) < len(source.rows[subject]):
            return self._label_free(fitted, n, subject, rows.only(source.rows[subject])).take(rows)

        def compute() -> Block:
            if n > chain.n_continuous:
                return self._step(fitted, n - 1, self._label_free(fitted, n - 1, subject, rows))
            runs = self.memo.runs(source, subject, chain.causal)
            return cut_trials(chain, subject, rows, runs, self.seed, probe=self.checks_scopes)

        return self.memo.label_free(chain, n, subject, rows, compute).take(rows)

    def _step(self, fitted: FittedPipeline, index: int, block: Block) -> Block:
        """A block after a transformer that needs no fitting, or that has had it."""
        pipeline, recipe = fitted.pipeline, fitted.pipeline.steps[index]
        has_one_reference = index in fitted.references and fitted.session is None
        if recipe.adapts and not has_one_reference and block.rows.role != "calibration":
            rows = block.rows
            parts = rows.by_session() if recipe.scope == "session" else rows.each_subject()
            if len(parts) > 1:
                return gather((self._step(fitted, index, block.take(own)) for own in parts), rows)
        if recipe.scope == "fitted":
            call = Call(recipe, fitted.estimators[index], block.layout)
        else:
            call = self._new_call(pipeline, index, block, self.seed)
        findings = self._probe(fitted, index, call, block, _TRANSFORMER_PROBES)
        start = clock()
        after = _after(call, block, self._output(fitted, index, call, block, findings), start)
        if not self.checks_scopes or recipe.is_ours:
            return after
        if recipe.scope == "trial":
            require_trial_scope(call, Batch.of(block, recipe), after.data)
        notes = rate_notes(call, after.layout, pipeline.steps[index + 1 :])
        return after.with_findings(findings | Findings(notes=tuple(notes)))

    def _output(
        self, fitted: FittedPipeline, index: int, call: Call, block: Block, probed: Findings
    ) -> Array:
        batch, role = Batch.of(block, call.recipe), block.rows.role
        if self.is_settled and (reference := fitted.references.get(index)) is not None:
            return adapter_of(call, reference).apply(batch, reference)
        reference, grows = fitted.reference_for(index, block.rows), fitted.session is not None
        # A fold calibrates before any probe, so there only a declared step gets a reference.
        gets_reference = call.recipe.adapts if grows else fitted.adapts_at(index)
        gets_reference &= self.streams or role == "calibration"
        # Training trials all lie in the past of a decoder in use, so they may adapt together.
        if fitted.pipeline.causal and role != "training":
            if fitted.adapts_at(index) or probed.batch_steps:
                output, last = adapt_in_time_order(
                    call, batch, block.rows, reference, forgets=self.streams
                )
                if gets_reference:
                    fitted.references[index] = last
                return output
            if call.recipe.scope == "fitted" and call.recipe.needs_probe:
                return one_by_one(call, batch)  # whatever a probe may have missed
        elif gets_reference:
            fitted.references[index] = adapter_of(call, grows=grows).reference(batch)
        elif reference is not None:
            adapter = adapter_of(call, reference)
            return (
                adapter.advance(batch, reference)[0] if grows else adapter.apply(batch, reference)
            )
        return call(batch)

    def _probe(
        self, fitted: FittedPipeline, index: int, call: Call, block: Block, n_probes: int
    ) -> Findings:
        recipe = call.recipe
        if not (self.is_outer and recipe.scope == "fitted" and recipe.needs_probe) or recipe.adapts:
            return NOTHING_FOUND
        key = fitted.pipeline.keys[index + 1]
        return probe_batch(call, Batch.of(block, call.recipe), key, n_probes)

    def _new_call(self, pipeline: Pipeline, index: int, block: Block, seed: int) -> Call:
        recipe = pipeline.steps[index]
        return Call(recipe, recipe.build(block.layout, seed), block.layout)

    def without_rejected(self, pipeline: Pipeline, training: Training) -> Training:
        """A union's branches must keep the same trials. An ensemble's members need not."""
        nodes = () if pipeline.is_ensemble else pipeline.nodes()
        found = {
            (step.place, node.measuring.get(step, step).key): (step, node.measuring.get(step))
            for node in nodes
            for step in node.steps
            if step.rejects_trials
        }
        for step, measuring in found.values():
            rows = training.rows
            if measuring is None:
                measures = rows.source.auxiliary.iloc[rows.index]
            else:
                block = self.transform(FittedPipeline(measuring), len(measuring.steps), rows)
                measures = pd.DataFrame(block.data.reshape(len(rows), -1).max(axis=1))
            kept = step.build(rows.source.layout, self.seed).keeps(measures)
            if lost := sorted(set(training.labels.tolist()) - set(training.labels[kept].tolist())):
                cause = f"{step.name} leaves no training trial of {listing(lost)}"
                raise ValueError(f"{cause}. Raise its threshold")
            training = training.only(rows.index[kept])
        return training


def _after(call: Call, before: Block, output: Array, start: float) -> Block:
    seconds = before.seconds + clock() - start
    after = Block(output, layout_after(call, output), before.rows, seconds, before.findings)
    return with_images_last(before, after)
