-- Sends what hls.js does from Chromium, a report to a request. Each thread plays 1,000 sessions at a time, of 40 reports.
require "done"

local SESSIONS, REPORTS = 1000, 40
local HEAD = "POST /notify?app_version=3.2&experiment=A HTTP/1.1\r\nHost: collector.example.com\r\n"
  .. "User-Agent: Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/156.0.0.0 Safari/537.36\r\n"
  .. "Content-Type: application/cmcd\r\nAccept: */*\r\nOrigin: https://tv.example.com\r\nContent-Length: "
local LINE = 'bl=(4000),br=(536),cid="clip-1",e=%s,mtp=(13700),sf=h,sid="5d2ac63e-c3bf-4895-%04x-%012x",sn=%d,st=v,'
  .. 'sta=%s,ts=%d%03d,v=2\n'

local threads, sent = 0, 0

function setup(thread)
  threads = threads + 1
  thread:set("thread_number", threads)
end

function request()
  local round = math.floor(sent / SESSIONS)
  local session = math.floor(round / REPORTS) * SESSIONS + sent % SESSIONS
  local number = round % REPORTS
  sent = sent + 1
  local body = string.format(LINE, number < 2 and "ps" or "t", thread_number, session, number,
    number == 0 and "s" or "p", os.time(), number)
  return HEAD .. #body .. "\r\n\r\n" .. body
end
