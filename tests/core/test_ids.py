from datetime import UTC, datetime
from uuid import RFC_4122, UUID

from assayline.core.ids import first_id_at, new_id_texts


def test_ids_are_distinct_version_7_uuids_in_the_order_of_their_creation():
    start = first_id_at(datetime.now(UTC))
    texts = [text for count in (1, 1000, 0, 300) * 20 for text in new_id_texts(count)]
    ids = list(map(UUID, texts))
    assert list(map(str, ids)) == texts
    assert {(each.version, each.variant) for each in ids} == {(7, RFC_4122)}
    assert ids == sorted(set(ids))
    assert start <= ids[0]
