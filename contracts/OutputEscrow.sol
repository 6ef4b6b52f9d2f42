// SPDX-License-Identifier: Apache-2.0
pragma solidity 0.8.28;

import {Bonds} from "./Bonds.sol";

// The part of Cartesi Rollups 2.0 that the escrow calls.
struct OutputProof {
    uint64 outputIndex;
    bytes32[] outputHashesSiblings;
}

interface IApplication {
    /// Reverts unless an accepted claim covers the output. Foreclosure does not change that.
    function validateOutput(bytes calldata output, OutputProof calldata proof) external view;
}

/// The escrow of an application on Rollups 2.0.
///
/// Foreclosure frees no bond early: what is held for pending fines may be owed under a settlement
/// that was accepted and is yet to be submitted. The hold lapses as when any DApp stops.
contract OutputEscrow is Bonds {
    uint256 public constant VERSION = 2;

    constructor(
        address dapp_,
        address treasury_,
        address token_,
        bytes3 currency_,
        uint128 unitsPerCent_,
        uint64 firstDay_,
        uint32 withdrawalDelay_
    ) Bonds(dapp_, treasury_, token_, currency_, unitsPerCent_, firstDay_, withdrawalDelay_) {}

    function settle(bytes calldata notice, OutputProof calldata proof) external alone {
        IApplication(dapp).validateOutput(abi.encodeWithSignature("Notice(bytes)", notice), proof);
        _settle(notice);
    }
}
