-- One gateway's whole exchange with the cluster, as one atomic step. All times are Redis's own.
-- KEYS[1] is the prefix of every key; ARGV[1] is the gateway's message, which messages.py describes.
local prefix, message = KEYS[1], cjson.decode(ARGV[1])
local time = redis.call('TIME')
local now = time[1] * 1000 + time[2] / 1000
local IDLE_MS = 3600000

-- The other gateways' live records in a hash, and this gateway's own. Lapsed ones are removed.
local function records(key)
  local others, own, flat = {}, nil, redis.call('HGETALL', key)
  for i = 1, #flat, 2 do
    local record = cjson.decode(flat[i + 1])
    if flat[i] == message.gateway then
      own = record
    elseif record.expires < now then
      redis.call('HDEL', key, flat[i])
    else
      record.gateway = flat[i]
      others[#others + 1] = record
    end
  end
  return others, own
end

local function publish(key, record)
  record.expires = now + message.lease_ms
  redis.call('HSET', key, message.gateway, cjson.encode(record))
  redis.call('PEXPIRE', key, 2 * message.lease_ms)
end

local peers, before = records(prefix .. 'gateways')
if before and before.call >= message.call then
  return redis.error_reply('overtaken by a later call')
end
publish(prefix .. 'gateways', {call = message.call})

-- A batch of charges is sent until it is confirmed, and counts once.
local batch_key = prefix .. 'batch:' .. message.gateway
local repeated = tonumber(redis.call('GET', batch_key) or 0) >= message.batch
redis.call('SET', batch_key, message.batch, 'PX', IDLE_MS)

local function number(key) return tonumber(redis.call('GET', key)) end
local function store(key, value) redis.call('SET', key, string.format('%.17g', value), 'PX', IDLE_MS) end

local clocks, counters, buckets, grants = {}, {}, {}, {}
for pool, clock in pairs(message.clocks) do
  clocks[pool] = math.max(clock, number(prefix .. 'clock:' .. pool) or clock)
  store(prefix .. 'clock:' .. pool, clocks[pool])
end

for name, charge in pairs(message.counters) do
  local key = prefix .. 'counter:' .. name
  local counter = number(key)
  if not (repeated and counter) then
    counter = math.max(counter or charge.floor, charge.floor)
    if charge.allowance and clocks[charge.pool] then
      counter = math.max(counter, clocks[charge.pool] - charge.allowance)
    end
    counter = counter + charge.gain
    store(key, counter)
  end
  counters[name] = counter
end

-- A leaky bucket is kept as the moment at which it will be empty.
for tenant, use in pairs(message.buckets) do
  local key, per_token = prefix .. 'tokens:' .. tenant, 60000 / use.per_minute
  local empty_at = math.max(number(key) or now, now) + (repeated and 0 or use.tokens * per_token)
  store(key, empty_at)
  buckets[tenant] = math.max(empty_at - now, 0) / per_token
end

-- What is free goes to the gateway with the best rank first.
for name, claim in pairs(message.claims) do
  local key = prefix .. 'share:' .. name
  local free, headroom = claim.capacity - claim.held, claim.headroom
  for _, other in ipairs((records(key))) do
    local ahead = other.rank < claim.rank or (other.rank == claim.rank and other.gateway < message.gateway)
    free = free - other.held - (ahead and other.unmet or 0)
    headroom = math.max(headroom, other.headroom)
  end
  if not claim.urgent and free < claim.capacity then free = free - headroom end
  local granted = math.max(math.min(claim.wanted, free), 0)
  grants[name] = granted
  if claim.held + claim.wanted + claim.headroom > 0 then
    publish(key, {held = claim.held + granted, unmet = claim.wanted - granted, rank = claim.rank, headroom = claim.headroom})
  else
    redis.call('HDEL', key, message.gateway)
  end
end

return cjson.encode({
  gateways = #peers + 1, known = before ~= nil, clocks = clocks, counters = counters, buckets = buckets, grants = grants,
})
