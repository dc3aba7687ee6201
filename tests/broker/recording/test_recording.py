import pytest
from mcap.reader import make_reader

from dopplernet.broker.codec import Envelope
from dopplernet.broker.messages import SyncRequest
from dopplernet.broker.recording import files
from dopplernet.broker.recording.files import Header, RecordingError, RecordingWriter, read_header, read_messages

HEADER = Header("yard", 434.4e6, 3e8, {"a1": (0.0, 1.0, 2.0)}, {"cart": 1.0})


def record(path, numbers):
    writer = RecordingWriter(path, HEADER)
    for number in numbers:
        writer.write(number, Envelope(1, "a1", number, SyncRequest("a1", float(number))))
        if number % 10 == 9:
            writer.flush()
    writer.close()
    return path


def numbers_in(path):
    return [envelope.seq for _, envelope in read_messages(path)]


def test_a_recording_is_ordinary_mcap(tmp_path):
    with record(tmp_path / "r.mcap", range(25)).open("rb") as file:
        topics = [channel.topic for _, channel, _ in make_reader(file).iter_messages()]
    assert topics == ["dopplernet/yard/sync-request/a1/"] * 25
    assert read_header(tmp_path / "r.mcap") == HEADER


def test_a_file_cut_at_any_byte_gives_what_came_before(tmp_path, caplog):
    whole, cut, counts = record(tmp_path / "r.mcap", range(30)).read_bytes(), tmp_path / "cut.mcap", []
    for length in range(0, len(whole), 7):
        cut.write_bytes(whole[:length])
        found = numbers_in(cut)
        assert found == list(range(len(found)))
        counts.append(len(found))
    assert counts == sorted(counts)
    assert set(counts) == {0, 10, 20, 30}
    assert "cut off" in caplog.text


def test_a_second_recorder_adds_a_part(tmp_path):
    record(tmp_path / "r.mcap", range(5))
    assert numbers_in(record(tmp_path / "r.mcap", range(5, 9))) == list(range(9))


def test_a_newer_format_is_refused_by_name(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(files, "FORMAT_VERSION", 99)
        record(tmp_path / "r.mcap", [])
    with pytest.raises(RecordingError, match="version 99"):
        read_header(tmp_path / "r.mcap")
