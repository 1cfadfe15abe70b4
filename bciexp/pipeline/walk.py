"""`Walk`: traverses a pipeline's tree to fit or apply it, for folds, saved models and streams.

Fitting and transforming are recursive: the data (a `Block`) after n steps is the data after n - 1
steps, passed through step n. At n = 0, a *chain* (a pipeline without branches) has its epochs, and
a feature union or a stacking ensemble has the joined output of its branches. Results are cached by
the `Memo`, and ``pipeline.keys[n]`` is the hash of the first n steps.

`Rows` selects trials, and `Training` adds their labels. A step's ``scope`` declares which trials
one call may see, such as one ``trial`` or one ``subject``. Only steps with the scope ``fitted``
learn from the training labels, and all others are *label-free*. A step may also *adapt* to the
trials that it is applied to, so applying steps returns a pipeline as well as their output.
"""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import partial

import pandas as pd

from bciexp.data.recording import Subject
from bciexp.dsp import Array
from bciexp.errors import listing
from bciexp.pipeline.adaptation import adapt, adapted_together
from bciexp.pipeline.block import (
    HAS_DRAWN,
    Block,
    StepFinding,
    gather,
    merged_findings,
    side_by_side,
)
from bciexp.pipeline.calls import Batch, Call, layout_after, rate_findings
from bciexp.pipeline.context import clock
from bciexp.pipeline.cutting import cut_trials
from bciexp.pipeline.fitted import FittedPipeline
from bciexp.pipeline.global_generators import seeded_fit
from bciexp.pipeline.memo import Memo
from bciexp.pipeline.mirroring import with_images_last, without_unlabelled_images
from bciexp.pipeline.prediction import ClassifierCall, Prediction, stacking_features, vote
from bciexp.pipeline.probes import probe_batch, require_trial_scope, uses_other_trials
from bciexp.pipeline.recipe import Recipe
from bciexp.pipeline.rows import Rows, Training
from bciexp.pipeline.tree import Pipeline
from bciexp.progress_events import within

# A probe tests whether a user's step leaks data between test trials. These are the numbers of
# trials that it tries. A label can stay the same by luck, so a classifier gets more.
_TRANSFORMER_PROBES = 3
_CLASSIFIER_PROBES = 8


@dataclass(frozen=True)
class Walk:
    """Fits pipelines, and applies them to trials.

    Attributes
    ----------
    seed : the random state of label-free steps. Fitted steps get that of their `Training`.
    checks_scopes : whether to test that a user's label-free steps keep to their declared scope
    is_outer : whether this is an outer (scored) fold, in which fitted steps are probed as well
    """

    seed: int
    memo: Memo = field(default_factory=Memo)
    checks_scopes: bool = False
    is_outer: bool = False

    # The keys of `Memo.in_fold`

    def fit_key(self, pipeline: Pipeline, n: int, training: Training) -> Hashable:
        """Identify the result of `fit_transform`."""
        return pipeline.keys[n], training.key

    def output_key(self, fitted: FittedPipeline, n: int, rows: Rows) -> Hashable:
        """Identify the result of `transform`, where one of the n steps is fitted."""
        return fitted.pipeline.keys[n], fitted.key, rows.key, rows.role, self.is_outer

    # Fitting

    def fit(self, pipeline: Pipeline, training: Training) -> FittedPipeline:
        """Fit a whole pipeline on the training trials that no step rejects as artefacts."""
        compute = partial(self._fit_uncached, pipeline, training)
        fitted = self.memo.fitted(pipeline, training, compute) if self.is_outer else compute()
        # The memo may have the same fit under another pipeline's name.
        return fitted if fitted.pipeline is pipeline else replace(fitted, pipeline=pipeline)

    def fit_on_all(self, pipeline: Pipeline, training: Training) -> FittedPipeline:
        """Fit a pipeline that ends in a classifier, without rejecting any trial."""
        last = len(pipeline.steps) - 1
        fitted, block = self.fit_transform(pipeline, last, training)
        call = _new_call(pipeline, last, block, training.seed)
        start = clock()
        _, has_drawn = seeded_fit(call.recipe, training.seed, partial(call.fit, block, training))
        fit_s = block.seconds + clock() - start
        fitted = _with_estimator(fitted, last, call, has_drawn=has_drawn)
        return replace(fitted, fit_s=fit_s, n_train=len(training.rows))

    def fit_transform(
        self, pipeline: Pipeline, n: int, training: Training
    ) -> tuple[FittedPipeline, Block]:
        """Fit the first n steps, and return them with the training trials after them."""
        if not pipeline.branches and n <= pipeline.n_label_free:  # nothing to fit
            fitted = FittedPipeline(pipeline, key=training.key, trained=training.classes)
            return fitted, self.transform(fitted, n, training.rows)
        if n == 0:
            compute = partial(self._fit_branches, pipeline, training)
        else:
            compute = partial(self._fit_step, pipeline, n - 1, training)
        fitted, block = self.memo.in_fold(self.fit_key(pipeline, n, training), compute)
        return replace(fitted, pipeline=pipeline), block

    def without_rejected(self, pipeline: Pipeline, training: Training) -> Training:
        """Drop the training trials that any step rejects, in any branch of a union.

        An ensemble keeps them all here, as each member drops its own when it is fitted.
        """
        if pipeline.is_ensemble:
            return training
        for step, measuring in _rejecting_steps(pipeline):
            estimator = step.build(training.rows.source.layout, self.seed)
            is_kept = estimator.keeps(self._rejection_measures(measuring, training.rows))
            kept_classes = set(training.labels[is_kept].tolist())
            if lost_classes := sorted(set(training.classes) - kept_classes):
                cause = f"{step.name} leaves no training trial of {listing(lost_classes)}"
                raise ValueError(f"{cause}. Raise its threshold")
            training = training.only(training.rows.index[is_kept])
        return training

    def _rejection_measures(self, measuring: Pipeline | None, rows: Rows) -> pd.DataFrame:
        """Return each trial's peak output of the ``measuring`` chain, or else its motion data."""
        if measuring is None:
            return rows.source.auxiliary.iloc[rows.index]
        block = self.transform(FittedPipeline(measuring), len(measuring.steps), rows)
        return pd.DataFrame(block.data.reshape(len(rows), -1).max(axis=1))

    def _fit_uncached(self, pipeline: Pipeline, training: Training) -> FittedPipeline:
        if pipeline.join != "vote":
            return self.fit_on_all(pipeline, self.without_rejected(pipeline, training))
        members = tuple(self._fit_member(member, training) for member in pipeline.branches)
        return FittedPipeline(
            pipeline,
            branches=members,
            fit_s=sum(member.fit_s for member in members),
            n_train=max(member.n_train for member in members),
        )

    def _fit_member(self, member: Pipeline, training: Training) -> FittedPipeline:
        with within(member=member.name):
            return self.fit(member, training)

    def _fit_step(
        self, pipeline: Pipeline, index: int, training: Training
    ) -> tuple[FittedPipeline, Block]:
        """Fit the transformer at ``index``, after those before it."""
        fitted, block = self.fit_transform(pipeline, index, training)
        if pipeline.steps[index].scope != "fitted":
            _, block = self._apply_step(fitted, index, block)
            # A `mirror` step adds left-right flipped copies of trials, called images. They are
            # dropped if the trained classes have no left-right pairs to label them with.
            return fitted, without_unlabelled_images(block, fitted.trained)
        call = _new_call(pipeline, index, block, training.seed)
        start = clock()
        fit = partial(call.fit_transform, block, training)
        output, has_drawn = seeded_fit(call.recipe, training.seed, fit)
        block = _next_block(block, call, output, clock() - start)
        return _with_estimator(fitted, index, call, has_drawn=has_drawn), block

    def _fit_branches(self, pipeline: Pipeline, training: Training) -> tuple[FittedPipeline, Block]:
        """Fit the branches of a union or a stack, and join their outputs for the trials."""
        fitted = FittedPipeline(pipeline, key=training.key, trained=training.classes)
        branches, blocks = [], []
        for branch in pipeline.branches:
            if pipeline.join == "union":
                fitted_branch, block = self.fit_transform(branch, len(branch.steps), training)
            else:  # a stack trains on out-of-fold scores, but keeps members fitted on all trials
                key = "held out", branch.key, pipeline.folds, training.key
                compute = partial(self._held_out_scores, branch, fitted, training)
                block = self.memo.in_fold(key, compute)
                fitted_branch = self._fit_member(branch, training)
                block = replace(block, seconds=block.seconds + fitted_branch.fit_s)
            branches.append(fitted_branch)
            blocks.append(block)
        return replace(fitted, branches=tuple(branches)), side_by_side(blocks)

    def _held_out_scores(
        self, member: Pipeline, stack: FittedPipeline, training: Training
    ) -> Block:
        """Return a member's out-of-fold scores for the training trials, as stacking features."""
        assert stack.pipeline.folds is not None
        inner = replace(self, is_outer=False)
        blocks = []
        for train, test in training.inner_folds(training.rows.index, stack.pipeline.folds):
            with within(is_inner_fit=True):
                fitted = inner.fit(member, training.only(train))
            held_out = Rows(training.rows.source, test, "test")
            block = stacking_features(inner.predict(fitted, held_out), held_out, stack.trained)
            blocks.append(replace(block, seconds=block.seconds + fitted.fit_s))
        return gather(blocks, training.rows)

    # Applying

    def predict(self, fitted: FittedPipeline, rows: Rows, *, scores: bool = True) -> Prediction:
        """Label trials. With ``scores=False``, class scores are made only if labels need them."""
        return self.predict_and_adapt(fitted, rows, scores=scores)[1]

    def predict_and_adapt(
        self, fitted: FittedPipeline, rows: Rows, *, scores: bool = True
    ) -> tuple[FittedPipeline, Prediction]:
        """Label trials, and also return the pipeline with its `Adaptation` after those trials.

        An adapting step summarises a person's unlabelled trials in a *reference*, such as their
        mean covariance. The returned adaptation holds the references. It is meaningful only if all
        the trials share one reference, as in a single session.
        """
        pipeline = fitted.pipeline
        if pipeline.join == "vote":
            results = [self.predict_and_adapt(member, rows) for member in fitted.branches]
            members, predictions = zip(*results, strict=True)
            return replace(fitted, branches=members), vote(
                pipeline, predictions, rows.source.layout
            )
        fitted, block = self._transform_and_adapt(fitted, len(pipeline.steps) - 1, rows)
        # A trial with several segments (windows or copies) is labelled by their mean score.
        return self._classify(fitted, block, with_scores=scores or block.n_segments > 1)

    def transform(self, fitted: FittedPipeline, n: int, rows: Rows) -> Block:
        """Return trials after the first n steps."""
        return self._transform_and_adapt(fitted, n, rows)[1]

    def finish_label_free(self, chain: Pipeline, n: int, block: Block) -> Block:
        """Apply a chain's remaining label-free steps to a block that has passed the first n."""
        for index in range(n, chain.n_label_free):
            _, block = self._apply_step(FittedPipeline(chain), index, block)
        return block

    def _transform_and_adapt(
        self, fitted: FittedPipeline, n: int, rows: Rows
    ) -> tuple[FittedPipeline, Block]:
        """Return the adapted pipeline, and the trials after n steps."""
        pipeline = fitted.pipeline
        # Output that depends on one person's references must not be shared through the memo.
        is_personal = fitted.adaptation is not None
        # How many leading steps give output that all folds and pipelines can share:
        n_shared = pipeline.n_unadapted if is_personal else pipeline.n_label_free
        if not pipeline.branches and n <= n_shared:
            blocks = (
                self._subject_block(fitted, n, subject, subject_rows)
                for subject, subject_rows in rows.by_subject()
            )
            return fitted, without_unlabelled_images(self.memo.gather(blocks, rows), fitted.trained)

        def compute() -> tuple[FittedPipeline, Block]:
            if n == 0:
                return self._apply_branches(fitted, rows)
            adapted, block = self._transform_and_adapt(fitted, n - 1, rows)
            adapted, block = self._apply_step(adapted, n - 1, block)
            return adapted, without_unlabelled_images(block, fitted.trained)

        if is_personal:
            return compute()
        return fitted, self.memo.in_fold(self.output_key(fitted, n, rows), lambda: compute()[1])

    def _subject_block(self, fitted: FittedPipeline, n: int, subject: Subject, rows: Rows) -> Block:
        """Return one subject's trials after a chain's first n steps, none of which is fitted."""
        chain = fitted.pipeline
        all_rows = rows.source.rows[subject]
        if n <= chain.n_split_free and len(rows) < len(all_rows):
            # The first `n_split_free` steps give a trial the same result in every split. So compute
            # them once for all the subject's trials, and select from that block.
            return self._subject_block(fitted, n, subject, rows.only(all_rows)).take(rows)

        def compute() -> Block:
            if n > chain.n_continuous:
                block = self._subject_block(fitted, n - 1, subject, rows)
                return self._apply_step(fitted, n - 1, block)[1]
            # The first `n_continuous` steps run before epoching, and `cut_trials` applies them all.
            runs = self.memo.raw_signals(rows.source, subject, chain.causal)
            return cut_trials(chain, subject, rows, runs, self.seed, probe=self.checks_scopes)

        return self.memo.label_free_block(chain, n, subject, rows, compute).take(rows)

    def _apply_branches(self, fitted: FittedPipeline, rows: Rows) -> tuple[FittedPipeline, Block]:
        """Take trials through the branches of a union or a stack, and join the outputs."""
        branches, blocks = [], []
        for branch in fitted.branches:
            if fitted.pipeline.join == "union":
                adapted, block = self._transform_and_adapt(branch, len(branch.pipeline.steps), rows)
            else:
                adapted, prediction = self.predict_and_adapt(branch, rows)
                block = stacking_features(prediction, rows, fitted.trained)
            branches.append(adapted)
            blocks.append(block)
        return replace(fitted, branches=tuple(branches)), side_by_side(blocks)

    def _apply_step(
        self, fitted: FittedPipeline, index: int, block: Block
    ) -> tuple[FittedPipeline, Block]:
        """Take a block through a transformer that is label-free, or has been fitted."""
        pipeline = fitted.pipeline
        recipe = pipeline.steps[index]
        if recipe.adapts:
            groups = adapted_together(block.rows, recipe.scope, fitted.adaptation)
            if len(groups) > 1:
                # Adapt to each subject or session separately, and discard its reference.
                blocks = (self._apply_step(fitted, index, block.take(rows))[1] for rows in groups)
                return fitted, gather(blocks, block.rows)

        if recipe.scope == "fitted":
            call = Call(recipe, fitted.estimators[index], block.layout)
        else:
            call = _new_call(pipeline, index, block, self.seed)
        findings = self._probe(fitted, index, call, block, _TRANSFORMER_PROBES)
        start = clock()
        fitted, output = _call_step(fitted, index, call, block, findings)
        after = _next_block(block, call, output, clock() - start)

        if self.checks_scopes and not recipe.is_built_in:
            if recipe.scope == "trial":
                require_trial_scope(call, Batch.of(block, recipe), after.data)
            findings += rate_findings(call, after.layout, pipeline.steps[index + 1 :])
            after = after.with_findings(findings)
        return fitted, after

    def _classify(
        self, fitted: FittedPipeline, block: Block, *, with_scores: bool
    ) -> tuple[FittedPipeline, Prediction]:
        """Take a block through the last step."""
        index = len(fitted.pipeline.steps) - 1
        call = ClassifierCall(
            recipe=fitted.pipeline.steps[index],
            estimator=fitted.estimators[index],
            layout=block.layout,
            classes=block.rows.source.classes,
            trained=fitted.trained,
            with_scores=with_scores,
        )
        findings = self._probe(fitted, index, call, block, _CLASSIFIER_PROBES)
        call.scoring_seconds.clear()  # drop the timings of the probe's calls
        start = clock()
        groups = block.rows.each_subject() if call.recipe.adapts else [block.rows]
        outputs = []
        for group_block in map(block.take, groups):
            adapted, output = _call_step(fitted, index, call, group_block, findings)
            outputs.append(replace(group_block, data=output))
        output = gather(outputs, block.rows).data
        # The reported latency is that of the labels alone, without the extra calls for scores.
        seconds = clock() - start - sum(call.scoring_seconds)

        if any(node.has_drawn for node in fitted.nodes()):
            findings.append(StepFinding(HAS_DRAWN, ""))
        predicted, scores = call.labels_and_scores(output, block)
        return adapted, Prediction(
            predicted=predicted,
            scores=scores,
            has_probabilities=call.gives_probabilities,
            fit_s=fitted.fit_s,
            predict_s=block.seconds + seconds,
            channels=block.layout.electrodes,
            n_train=fitted.n_train,
            findings=merged_findings([block.findings, findings]),
        )

    def _probe(
        self, fitted: FittedPipeline, index: int, call: Call, block: Block, n_probes: int
    ) -> list[StepFinding]:
        """In a scored fold, test whether a fitted third-party step uses other test trials."""
        recipe = call.recipe
        if self.is_outer and recipe.scope == "fitted" and recipe.needs_probe and not recipe.adapts:
            key = fitted.pipeline.keys[index + 1]
            return probe_batch(call, Batch.of(block, recipe), key, n_probes)
        return []


def _rejecting_steps(pipeline: Pipeline) -> list[tuple[Recipe, Pipeline | None]]:
    """List each step that rejects trials, with any chain that measures what it thresholds."""
    distinct = {}  # a step that the file lists before a union recurs in every branch
    for node in pipeline.nodes():
        for step in node.steps:
            if step.rejects_trials:
                measuring = node.rejection_chains.get(step)
                distinct[step.place, (measuring or step).key] = step, measuring
    return list(distinct.values())


def _call_step(
    fitted: FittedPipeline, index: int, call: Call, block: Block, probe_findings: list[StepFinding]
) -> tuple[FittedPipeline, Array]:
    """Call a step. In a causal pipeline, no test trial's output may depend on a later trial."""
    # Training trials are exempt: by the time a decoder is used, they all lie in the past.
    in_time_order = fitted.pipeline.causal and block.rows.role != "training"
    if fitted.adapts_at(index) or (in_time_order and uses_other_trials(probe_findings)):
        output, updated = adapt(call, block, index, fitted.adaptation, in_time_order=in_time_order)
        return replace(fitted, adaptation=updated), output
    batch = Batch.of(block, call.recipe)
    if in_time_order and call.recipe.scope == "fitted" and call.recipe.needs_probe:
        return fitted, call.one_by_one(batch)  # in case it looks ahead, and the probe missed that
    return fitted, call(batch)


def _new_call(pipeline: Pipeline, index: int, block: Block, seed: int) -> Call:
    recipe = pipeline.steps[index]
    return Call(recipe, recipe.build(block.layout, seed), block.layout)


def _with_estimator(
    fitted: FittedPipeline, index: int, call: Call, *, has_drawn: bool
) -> FittedPipeline:
    estimators = {**fitted.estimators, index: call.estimator}
    return replace(fitted, estimators=estimators, has_drawn=fitted.has_drawn or has_drawn)


def _next_block(before: Block, call: Call, output: Array, seconds: float) -> Block:
    """Wrap a step's output in a block, adding the seconds that the step took."""
    layout = layout_after(call, output)
    after = Block(output, layout, before.rows, before.seconds + seconds, before.findings)
    return with_images_last(before, after)  # keeps mirrored copies after a trial's other segments
