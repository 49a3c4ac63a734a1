from tests.support.api import ok, problem, unique


def test_lab_result_is_stored_by_measurement_or_by_sample(api, fixed_line):
    sample = unique("sample")
    early = ok(
        api.post(
            "/v1/lab-results", json={"product": fixed_line.product, "sample": sample, "analyte": "FAT", "value": 82.2}
        ),
        201,
    )
    measurement = ok(api.measure(fixed_line, sample=sample))
    late = ok(
        api.post("/v1/lab-results", json={"measurement_id": measurement["id"], "analyte": "fat", "value": 81.9}), 201
    )
    assert (
        late.items()
        >= {"measurement_id": measurement["id"], "product": fixed_line.product, "sample": sample, "value": 81.9}.items()
    )
    assert api.items("/v1/lab-results", product=fixed_line.product, sample=sample) == [early, late]


def test_lab_result_that_belongs_nowhere_is_refused(api, fixed_line):
    def post(**fields):
        return api.post("/v1/lab-results", json={"analyte": "fat", "value": 80, **fields})

    id_ = ok(api.measure(fixed_line))["id"]
    problem(post(sample="s"), 422, "invalid_request", "both product and sample")
    problem(post(measurement_id="none"), 404, "measurement_not_found")
    problem(post(product="buter", sample="s"), 422, "unknown_product")
    problem(post(measurement_id=id_, analyte="salt"), 422, "unknown_analyte")
    problem(post(measurement_id=id_, sample="another"), 422, "wrong_measurement")
