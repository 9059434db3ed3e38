import { expect, test } from 'vitest'
import { generateOperationsHeader } from './operations-header.js'

test("the host's header matches the protocol definition; `npm run protocol` regenerates it", async () => {
  await expect(generateOperationsHeader()).toMatchFileSnapshot('../../worker/operations.h')
})
