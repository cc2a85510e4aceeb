-- Sends what Orion does when a temperature changes.
require "done"

wrk.method = "POST"
wrk.headers["Content-Type"] = "application/json; charset=utf-8"
wrk.headers["Fiware-Service"] = "city"
wrk.headers["Fiware-ServicePath"] = "/rooms"
wrk.headers["Fiware-Correlator"] = "3451e5c2-226d-11e6-aaf0-d48564c29d20; cbnotif=1"
wrk.headers["Ngsiv2-AttrsFormat"] = "normalized"
wrk.body = '{"subscriptionId":"57458eb60962ef754e7c0998","data":[{"id":"Room1","type":"Room",'
  .. '"temperature":{"type":"Number","value":21.5,"metadata":{}}}]}'
