-- Counts request ARGV[1] against a limit of ARGV[2] in any minute, once however often it is asked.
-- Returns 0, or the milliseconds until there is room.
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
redis.call('ZREMRANGEBYSCORE', KEYS[1], '-inf', now - 60000)
if redis.call('ZSCORE', KEYS[1], ARGV[1]) then return 0 end
local excess = redis.call('ZCARD', KEYS[1]) - ARGV[2]
if excess >= 0 then
  return redis.call('ZRANGE', KEYS[1], excess, excess, 'WITHSCORES')[2] + 60000 - now
end
redis.call('ZADD', KEYS[1], now, ARGV[1])
redis.call('PEXPIRE', KEYS[1], 60000)
return 0
