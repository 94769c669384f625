"""`ds-collage glue`, on made-up examples in the layouts of GLUE's files."""

import csv
import json
import random

import pandas
import pytest
from transformers import BertTokenizer

from ds_collage.experiments.glue import examples
from ds_collage.experiments.glue.examples import Example
from ds_collage.experiments.glue.table import table
from ds_collage.experiments.glue.tasks import TASKS, scores
from ds_collage.training import tokenizing
from support import processes
from support.runs import command_on_ranks

A, B = 'He said "no', "Café's 2nd"
_PARSES = (
    "index\tpromptID\tpairID\tgenre\tsentence1_binary_parse\tsentence2_binary_parse\tsentence1_parse\tsentence2_parse"
)
FILES = {
    "cola": (f"gj04\t0\t*\t{A}", Example((A,), 0)),
    "sst2": (f"sentence\tlabel\n{A} \t1", Example((A,), 1)),
    "mrpc": (f"Quality\t#1 ID\t#2 ID\t#1 String\t#2 String\n1\t70\t71\t{A}\t{B}", Example((A, B), 1)),
    "qnli": (f"index\tquestion\tsentence\tlabel\n0\t{A}\t{B}\tnot_entailment", Example((A, B), 1)),
    "rte": (f"index\tsentence1\tsentence2\tlabel\n0\t{A}\t{B}\tentailment", Example((A, B), 0)),
    "qqp": (f"id\tqid1\tqid2\tquestion1\tquestion2\tis_duplicate\n0\t1\t2\t{A}\t{B}\t0\nstray", Example((A, B), 0)),
    "stsb": (
        "index\tgenre\tfilename\tyear\told_index\tsource1\tsource2\tsentence1\tsentence2\tscore\n"
        f"0\tnews\tMSRpar\t2012\t1\tnone\tnone\t{A}\t{B}\t3.800",
        Example((A, B), 3.8),
    ),
    "mnli": (
        f"{_PARSES}\tsentence1\tsentence2\tlabel1\tgold_label\n0\t1\t1n\tfiction\t(\t(\t(\t(\t{A}\t{B}\tneutral\tcontradiction",
        Example((A, B), 2),
    ),
}


@pytest.mark.parametrize("name", TASKS)
def test_each_tasks_file_is_read_however_it_was_saved(tmp_path, name):
    content, expected = FILES[name]
    for encoding, ending in [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("cp1252", "\n")]:
        (path := tmp_path / "train.tsv").write_bytes(f"{content}\n\n".replace("\n", ending).encode(encoding))
        assert examples.read_tsv(TASKS[name], path) == [expected]
    for quoting in (csv.QUOTE_MINIMAL, csv.QUOTE_ALL):
        with open(path, "w", encoding="utf-8", newline="") as file:
            csv.writer(file, "excel-tab", quoting=quoting).writerows(line.split("\t") for line in content.splitlines())
        assert examples.read_tsv(TASKS[name], path) == [expected]


def test_quotes_that_belong_to_the_text_stay_and_labels_may_be_any_spelling_of_a_number(tmp_path):
    (path := tmp_path / "dev.tsv").write_text(f'sentence\tlabel\n"Yes"\t1.0\n{A}\t0E+00\n')
    assert examples.read_tsv(TASKS["sst2"], path) == [Example(('"Yes"',), 1), Example((A,), 0)]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("sst2", "sentence\tlabel\nfine\t1\nodd\t2", "line 3, has the label '2', where 0 or 1"),
        ("sst2", "sentence\tlabel\na stray\t0\t1", "line 2, does not have 2"),
        ("rte", "index\tsentence1\tsentence2\tlabel\n0\tbroken", "line 2, does not have 4"),
        ("sst2", "sentence,label\nfine,1", "tab-separated names"),
        ("sst2", "sentence\tlabel\n", "no examples"),
        ("stsb", "sentence1\tsentence2\tscore\na\tb\t3,8", "a number from 0 to 5"),
        ("cola", "", "four tab-separated"),
    ],
)
def test_a_bad_file_is_named_with_its_line(tmp_path, name, content, message):
    (path := tmp_path / "dev.tsv").write_text(content)
    with pytest.raises(ValueError, match=f"dev.tsv.*{message}"):
        examples.read_tsv(TASKS[name], path)


def test_each_task_has_glues_metrics():
    labels, predictions = [1, 1, 1, 0, 0, 0, 0, 0], [1, 1, 0, 1, 1, 0, 0, 0]
    found = {name: scores(task, labels, predictions) for name, task in TASKS.items() if task.labels}
    assert found.pop("cola") == pytest.approx({"matthews": (2 * 3 - 2 * 1) / (4 * 3 * 5 * 4) ** 0.5})
    assert found.pop("mrpc") == found.pop("qqp") == pytest.approx({"accuracy": 5 / 8, "f1": 4 / 7})
    assert found == dict.fromkeys(["qnli", "sst2", "rte", "mnli"], {"accuracy": 5 / 8})
    expected = {"pearson": 9 / (2 * 146 / 3) ** 0.5, "spearman": 1}
    assert scores(TASKS["stsb"], [0, 1, 2], [0, 1, 9]) == pytest.approx(expected)


def test_the_datasets_library_gives_the_same_examples(tmp_path, monkeypatch):
    """A local folder in the layout of the Hub's."""
    monkeypatch.setattr("datasets.config.HF_DATASETS_CACHE", tmp_path / "cache")
    monkeypatch.setattr("datasets.config.HF_HUB_OFFLINE", True)
    (folder := tmp_path / "glue").mkdir()
    splits = ["train", "validation_matched", "validation_mismatched"]
    files = [{"split": split, "path": f"{split}.parquet"} for split in splits]
    (folder / "README.md").write_text(
        f"---\nconfigs: {json.dumps([{'config_name': 'mnli', 'data_files': files}])}\n---\n"
    )
    for label, file in enumerate(files):
        pandas.DataFrame({"premise": [A], "hypothesis": [B], "label": [label]}).to_parquet(folder / file["path"])
    names = ["train", "dev_matched", "dev_mismatched"]
    assert examples.load(TASKS["mnli"], str(folder)) == {name: [Example((A, B), i)] for i, name in enumerate(names)}
    with pytest.raises(ValueError, match="RTE/train.tsv, and `datasets` cannot load rte"):
        examples.load(TASKS["rte"], str(folder))


def test_a_pretrained_tokenizer_frames_cuts_and_pads_pairs(tmp_path):
    words = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", "a", "b"]
    BertTokenizer(vocab={word: index for index, word in enumerate(words)}).save_pretrained(tmp_path)
    batch = tokenizing.tokenizer(str(tmp_path)).examples([("a a a a a", "b"), ("a", "b")], 6)
    assert batch["input_ids"].tolist() == [[2, 5, 5, 3, 6, 3], [2, 5, 3, 6, 3, 0]]
    assert batch["attention_mask"][1].tolist() == [1, 1, 1, 1, 1, 0]


@pytest.fixture
def easy(tmp_path):
    """Tasks whose answer is the letter that the text is made of."""
    generator = random.Random(0)
    layouts = {
        "MNLI": ("gold_label", ["entailment", "neutral", "contradiction"], ["dev_matched", "dev_mismatched"]),
        "STS-B": ("score", [0, 1, 2], ["dev"]),
    }
    for folder, (column, labels, validation) in layouts.items():
        (tmp_path / folder).mkdir()
        for file, count in {"train": 160, **dict.fromkeys(validation, 21)}.items():
            kinds = [generator.randrange(3) for _ in range(count)]
            rows = [f"{'xyz'[kind] * generator.randint(2, 6)}\t{'xyz'[kind]}\t{labels[kind]}" for kind in kinds]
            (tmp_path / folder / f"{file}.tsv").write_text("\n".join([f"sentence1\tsentence2\t{column}", *rows]))
    return tmp_path


def test_it_learns_classes_and_scores_on_two_ranks(ranks, easy):
    flags = ["--model", "bert-tiny", "--data", easy, "--task", "MNLI", "sts-b", "--lr", 1e-3, "--epochs", 4]
    flags += ["--metrics-every", 20, "--report", easy / "report.json"]
    status, printed, error = ranks(2).run(command_on_ranks, "glue", *flags)[0]
    assert status == 0, error
    mnli, stsb = json.loads((easy / "report.json").read_text())["runs"]
    assert mnli["scores"] == {"accuracy_matched": 1, "accuracy_mismatched": 1}
    assert stsb["scores"]["pearson"] > 0.9
    assert (len(mnli["history"]), "edq" in mnli["history"][-1]) == (4 * 160 // 32, True)
    assert f"{stsb['scores']['spearman']:.4f}" in printed.splitlines()[-2]
    assert printed.split()[-2:] == ["average", f"{(1 + sum(stsb['scores'].values())) / 3:.4f}"]


def test_the_average_is_the_papers():
    """Its first row: BERT-base in plain bf16."""
    accuracies = {"MRPC": 0.8210, "QNLI": 0.8832, "SST-2": 0.8890, "RTE": 0.6462, "QQP": 0.8973}
    found = {task: {"accuracy": accuracy, "f1": 0} for task, accuracy in accuracies.items()}
    found |= {"CoLA": {"matthews": 0.3522}, "STS-B": {"pearson": 0.8666, "spearman": 0.8618}}
    found["MNLI"] = {"accuracy_matched": 0.7993, "accuracy_mismatched": 0}
    runs = [{"task": task, "seed": 0, "scores": own} for task, own in found.items()]
    assert table({"bf16": runs}).split()[-2:] == ["average", "0.7796"]


@pytest.mark.slow
def test_one_script_pretrains_exports_and_scores(english, easy, tmp_path):
    script = [processes.ROOT / "launch" / "pretrain_and_glue.sh", "--small", english, easy, tmp_path / "my results"]
    processes.run(*script, "--task", "mnli", "stsb", "--epochs", 1, MODES="exact", STEPS=4, CUDA_VISIBLE_DEVICES="")
    lines = (tmp_path / "my results" / "glue" / "results.txt").read_text().splitlines()
    assert (lines[0].split(), lines[-1].split()[0], len(lines)) == (["exact"], "average", 6)


def test_a_decoder_is_refused(ranks, easy):
    flags = ["--model", "gpt-tiny", "--data", easy / "STS-B", "--task", "stsb"]
    assert "needs an encoder" in ranks(1).run(command_on_ranks, "glue", *flags)[0][2]
