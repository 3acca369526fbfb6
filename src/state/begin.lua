-- Counts one request against a rate limit (KEYS[1]) and a chat (KEYS[2]).
-- Returns: used, milliseconds left in the window, requests, ads, last_ad.
local limit, has_chat, max_frequency, wants_ad, ttl =
  tonumber(ARGV[1]), ARGV[2] == '1', tonumber(ARGV[3]), ARGV[4] == '1', ARGV[5]

local used, left = 0, 0
if limit > 0 then
  used = redis.call('INCR', KEYS[1])
  left = redis.call('PTTL', KEYS[1])
  if left < 0 then
    left = 1000
    redis.call('PEXPIRE', KEYS[1], left)
  end
end
if not has_chat or used > limit then
  return {used, left, 0, 0, 0}
end

local requests = redis.call('HINCRBY', KEYS[2], 'requests', 1)
local stored = redis.call('HMGET', KEYS[2], 'ads', 'last_ad')
local ads, last_ad = tonumber(stored[1]) or 0, tonumber(stored[2]) or 0
local is_capped = last_ad > 0 and requests - last_ad < max_frequency
if wants_ad and max_frequency > 0 and not is_capped then
  redis.call('HSET', KEYS[2], 'last_ad', requests)
end
redis.call('EXPIRE', KEYS[2], ttl)
return {used, left, requests, ads, last_ad}
