import { expect, test } from 'vitest'
import { Rectangle } from './rectangle.h'

test('a rectangle is an object, and `using` frees it', () => {
  using rectangle = new Rectangle(2, 5)
  expect(rectangle.get_area()).toBe(10)
  rectangle.width = 3
  expect(rectangle.describe()).toBe('3 by 5')
})

test('without `using`, it leaks', () => {
  expect(() => new Rectangle(2, 5)).toLeak({ bytes: 8 })
})
