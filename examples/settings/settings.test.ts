import { expect, test } from 'vitest'
import { settings_free, settings_get, settings_new, settings_put } from './settings.h'

test('gets what was put', () => {
  const set = settings_new()
  settings_put(set, 'colour', 'green')
  expect(settings_get(set, 'colour')).toBe('green')
  expect(settings_get(set, 'size')).toBeNull()
  settings_free(set)
})

test('leaks nothing when memory runs out', () => {
  expect(() => {
    const set = settings_new()
    if (set) settings_put(set, 'colour', 'green')
    settings_free(set)
  }).toSurviveAllocationFailure()
})
