import { execa } from 'execa'
import { expect, test } from 'vitest'
import { root } from '../helpers/index.js'

test('the shipped workflow passes actionlint', async () => {
  const { exitCode, all } = await execa('actionlint', ['ci/github-actions.yml'], {
    cwd: root,
    reject: false,
    all: true,
  })
  expect([exitCode, all]).toEqual([0, ''])
})
