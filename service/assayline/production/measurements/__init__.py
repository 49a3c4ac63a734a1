"""The measurement path: from a posted spectrum to a committed decision.

A request passes through these files in order:

1. `shortcut` hands it to `routes`, which finds the caller's key in memory. `parsing` validates the body against
   `schemas`, and `packed` reads any binary spectra. `file_routes` is the entry for an instrument's export, which it
   splits into one measurement for each sample.
2. `submission` turns each measurement into a `Submission`, which holds its spectra as an array.
3. `batcher` queues the submissions, after `repeats` has checked them for signs of a stuck sensor. It then takes
   whatever has gathered in the queue as one group. There is no timer, so a lone request goes on at once.
4. `snapshot` supplies the keys, sensors, models, thresholds and sensor states from memory. With it, `admission` checks
   each submission's key, and finds its product, lot and mode. `outside_production` withholds a cleaning scan's verdict.
5. `decide` has `live_calibration` convert the spectra to absorbance on each model's wavelengths, and then scores the
   whole group with one call for each model.
6. `results` passes each sample's predictions through the gate (the outlier check), and tests them against each limit.
   `ordinary` does steps 5 and 6 on whole arrays, for a group's samples on which the gate has nothing to remark.
7. `rows` defines the results and the row that holds them. The results are encoded as JSON once, and the same bytes are
   stored and answered.
8. `store` commits the group to the `tables` in one SQL statement. Only then does the batcher answer the requests and
   update the `metrics`.

Every change of configuration raises the generation number (see `core.generation`). If the statement finds that the
snapshot has another number, it stores nothing. The batcher then reloads the snapshot and repeats steps 4 to 8, so no
replica acts on an old key, calibration or limit.

A measurement whose sensor has used its `request_id` before is not stored again. It is answered with the earlier
measurement, or rejected if its content differs.
"""
