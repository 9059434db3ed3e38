import { load, type Pointer } from 'memvet'
import { expect, test, vi } from 'vitest'

const sensor_read = vi.fn<(name: string, celsius: Pointer<number>) => number>()
const lib = await load({
  header: new URL('thermostat.h', import.meta.url),
  sources: new URL('thermostat.c', import.meta.url),
  implement: { sensor_read },
})

test('heats a cold room', () => {
  sensor_read.mockImplementation((_, celsius) => {
    celsius.value = 15
    return 0
  })
  expect(lib.should_heat('hall', 20)).toBe(1)
  expect(sensor_read).toHaveBeenCalledWith('hall/temperature', expect.anything())
})

test('neither leaks nor uses the reading when the sensor fails', () => {
  sensor_read.mockReturnValue(-1)
  expect(lib.should_heat('hall', 20)).toBe(-1)
})
