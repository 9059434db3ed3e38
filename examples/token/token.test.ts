import { constants } from 'node:os'
import { expect, test, vi } from 'vitest'
import { $, token_is_fresh, token_new } from './token.h'

test('a token has the time and a random number', () => {
  // draw is static, and time is libc's.
  $.mock('draw', (number) => {
    number.value = 0xc0ffee
    return 0
  })
  $.mock('time', () => 1000)
  expect(token_new('ann')).toBe('1000-00c0ffee-ann')
})

test('a token goes stale after an hour', () => {
  $.mock('time', vi.fn().mockReturnValueOnce(4599).mockReturnValueOnce(4600))
  expect(token_is_fresh('1000-00c0ffee-ann')).toBe(1)
  expect(token_is_fresh('1000-00c0ffee-ann')).toBe(0)
})

test('an interrupted getrandom is tried again', () => {
  const getrandom = vi.fn()
  const real = $.mock('getrandom', getrandom)
  getrandom.mockImplementation(real).mockImplementationOnce(() => {
    $.errno = constants.errno.EINTR
    return -1
  })
  expect(token_new('ann')).toMatch(/-ann$/)
  expect(getrandom).toHaveBeenCalledTimes(2)
})
