// SPDX-License-Identifier: Apache-2.0
pragma solidity 0.8.28;

import {Bonds} from "./Bonds.sol";

// The part of Cartesi Rollups 1.x that the escrow calls.
struct OutputValidityProof {
    uint64 inputIndexWithinEpoch;
    uint64 outputIndexWithinInput;
    bytes32 outputHashesRootHash;
    bytes32 vouchersEpochRootHash;
    bytes32 noticesEpochRootHash;
    bytes32 machineStateHash;
    bytes32[] outputHashInOutputHashesSiblings;
    bytes32[] outputHashesInEpochSiblings;
}

struct Proof {
    OutputValidityProof validity;
    bytes context;
}

interface INoticeValidator {
    function validateNotice(bytes calldata notice, Proof calldata proof)
        external
        view
        returns (bool);
}

/// The escrow of a DApp on Rollups 1.5.
contract Escrow is Bonds {
    uint256 public constant VERSION = 1;

    error NotProven();

    constructor(
        address dapp_,
        address treasury_,
        address token_,
        bytes3 currency_,
        uint128 unitsPerCent_,
        uint64 firstDay_,
        uint32 withdrawalDelay_
    ) Bonds(dapp_, treasury_, token_, currency_, unitsPerCent_, firstDay_, withdrawalDelay_) {}

    function settle(bytes calldata notice, Proof calldata proof) external alone {
        if (!INoticeValidator(dapp).validateNotice(notice, proof)) revert NotProven();
        _settle(notice);
    }
}
