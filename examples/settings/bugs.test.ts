import { expect, test } from 'vitest'
import { settings_free, settings_get, settings_new, settings_parse, settings_put, settings_remove } from './settings.h'

// Both functions give the right answers. memvet fails these tests for what they do to memory.

test('removes a key', () => {
  const set = settings_new()
  settings_put(set, 'colour', 'green')
  settings_remove(set, 'colour')
  expect(settings_get(set, 'colour')).toBeNull()
  settings_free(set)
})

test('parses a line', () => {
  const set = settings_new()
  settings_parse(set, 'colour=green')
  expect(settings_get(set, 'colour')).toBe('green')
  settings_free(set)
})
