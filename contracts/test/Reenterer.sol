// SPDX-License-Identifier: Apache-2.0
pragma solidity 0.8.28;

/// For tests: a treasury or bond holder that calls back into whoever pays it.
contract Reenterer {
    bytes private callback;
    /// What the last call back answered.
    bool public succeeded;
    bytes public answer;

    function arm(bytes calldata data) external {
        callback = data;
    }

    function forward(address target, bytes calldata data) external payable {
        (bool ok,) = target.call{value: msg.value}(data);
        require(ok);
    }

    receive() external payable {
        bytes memory data = callback;
        delete callback;
        if (data.length != 0) (succeeded, answer) = msg.sender.call(data);
    }
}
